//! Runs a recipe: folds the repeats, and for each part conditions and tries its methods in turn.

use super::assembly::Assembly;
use super::fallback::{is_better, is_worth_trying};
use super::misfit::add_misfit;
use super::recipe::{Candidate, Recipe, Subject};
use crate::condition::covariance::{Covariance, Reduction};
use crate::condition::pattern::{pattern, places, Class};
use crate::condition::{chain, precision, repeats, Conditioned};
use crate::estimate::{Estimate, Family, Job, Settings, Wanted};
use crate::failure::{Failure, Outcome};
use crate::interval::Interval;
use crate::linalg::square_root::MOST_ROWS;
use crate::methods::{Conditioning, Law};
use crate::model::{Matrix, Role};
use crate::numeric::random::branch;
use crate::observable::Factor;
use crate::structure::factored::Factored;
use crate::structure::parts::{Exact, Part, Structure};
use crate::structure::recursion::Ranked;
use faer::Mat;
use std::borrow::Cow;

/// A recipe, with the dense conditioning that its first candidates need. Boxes of one pattern share both.
pub struct Plan {
    pub recipe: Recipe,
    pub(super) reduced: Vec<Option<Reduced>>,
}

/// What remains of a dense covariance may have a structure that the whole lacked, so it has a plan of its own.
pub(super) struct Reduced {
    reduction: Reduction,
    pub structure: Structure,
    pub plan: Plan,
}

impl Plan {
    /// Fails wherever the matrix, the pattern, the question and the settings rule an answer out.
    pub fn new(subject: Subject, recipe: Recipe, job: &Job) -> Outcome<Self> {
        Assembly::check(recipe.pattern.len(), &job.wanted)?;
        let reduce = |(part, candidates): (&Part, &Vec<Candidate>)| {
            let is_dense = candidates[0].offer.conditioning == Conditioning::Covariance;
            is_dense.then(|| Reduced::new(subject.law(part), &recipe, job)).transpose()
        };
        let reduced =
            subject.structure.parts.iter().zip(&recipe.parts).map(reduce).collect::<Outcome<_>>()?;
        Ok(Self { recipe, reduced })
    }

    /// `job` must ask what the plan's did. A box of another pattern gets a plan of its own. Fails with `EmptyBox` where
    /// the box plainly has no mass.
    pub fn solve(&self, subject: Subject, intervals: &[Interval], job: &Job) -> Outcome<Estimate> {
        let pattern = pattern(intervals.iter().copied(), job.wanted.terms);
        if pattern == self.recipe.pattern {
            return self.run(subject, intervals, job);
        }
        Self::new(subject, Recipe::choose(subject, pattern, false, job)?, job)?.run(subject, intervals, job)
    }

    fn run(&self, subject: Subject, intervals: &[Interval], job: &Job) -> Outcome<Estimate> {
        let aliases = &subject.structure.aliases;
        if aliases.is_empty() {
            return Ok(self.run_parts(subject, intervals, job)?.finish());
        }
        let folded = repeats::fold(aliases, intervals, job.wanted.smooth)?;
        let mut alias_at = vec![None; intervals.len()];
        aliases.iter().for_each(|alias| alias_at[alias.at] = Some(alias));
        let terms = job.map_factors(|&factor| {
            let moved = alias_at[factor.at].and_then(|alias| {
                Some(Factor { at: alias.of?, scale: factor.scale * alias.scale, ..factor })
            });
            moved.or(Some(factor))
        });
        let mut assembly = self.run_parts(subject, &folded.intervals, &job.with_terms(&terms))?;
        assembly.fix(|k| alias_at[k].filter(|alias| alias.of.is_none()).map(|_| 0.0))?;
        let mut estimate = assembly.finish();
        estimate.log_probability += folded.log_jacobian;
        estimate.error += folded.error;
        repeats::unfold(aliases, intervals, &folded.intervals, &mut estimate);
        Ok(estimate)
    }

    fn run_parts<'b>(
        &self,
        subject: Subject,
        intervals: &'b [Interval],
        job: &Job<'b>,
    ) -> Outcome<Assembly<'b>> {
        let parts = &subject.structure.parts;
        let mut assembly = Assembly::new(intervals, job)?;
        // The errors of exact parts add up, and those of sampled ones add in squares.
        let sampled = parts.iter().filter(|part| part.exact.is_none()).count() as f64;
        let tol = job.settings.tol.map(|tol| tol / (parts.len() as f64 - sampled + sampled.sqrt()));
        for (number, part) in parts.iter().enumerate() {
            let job = Job {
                settings: Settings { tol, seed: branch(job.settings.seed, number), ..job.settings },
                ..*job
            };
            assembly.solve(&part.indices, &[], &job, |intervals, job| {
                self.try_in_turn(number, subject.law(part), intervals, job)
            })?;
        }
        Ok(assembly)
    }

    fn try_in_turn(&self, part: usize, law: Law, intervals: &[Interval], job: &Job) -> Outcome<Estimate> {
        let mut best: Outcome<Estimate> = Err(Failure::Unsupported("no method takes it"));
        for (turn, candidate) in self.recipe.parts[part].iter().enumerate() {
            let attempt = || {
                self.attempt(
                    candidate,
                    self.reduced[part].as_ref().filter(|_| turn == 0),
                    law,
                    intervals,
                    job,
                )
            };
            match &best {
                Err(Failure::Unsupported(_)) => best = attempt(),
                Ok(earlier) if is_worth_trying(&candidate.offer, earlier, job) => match attempt() {
                    Ok(later) if is_better(&later, earlier) => best = Ok(later),
                    _ => job.watch.check()?,
                },
                Ok(_) | Err(_) => {}
            }
        }
        let mut best = best?;
        for candidate in &self.recipe.parts[part] {
            if job.wanted.volume && best.log_volume.is_none() {
                let volume = candidate.method.log_volume(law, job)?;
                (best.log_volume, best.volume_error) =
                    (volume.map(|own| own.0), volume.map_or(0.0, |own| own.1));
            }
        }
        Ok(best)
    }

    fn attempt(
        &self,
        &Candidate { method, offer }: &Candidate,
        reduced: Option<&Reduced>,
        law: Law,
        intervals: &[Interval],
        job: &Job,
    ) -> Outcome<Estimate> {
        let solve = |part: &Part, intervals: &[Interval], job: &Job| {
            let estimate = method.solve(Law { part, ..law }, intervals, job)?;
            Ok(Estimate {
                family: method.family(),
                path: method.path(),
                sampling: offer.sampling,
                ..estimate
            })
        };
        let mut estimate = match offer.conditioning {
            // A method that takes observed values as they come leaves their results to be filled in.
            Conditioning::None
                if method.family() == Family::MonteCarlo && intervals.iter().any(Interval::is_observed) =>
            {
                let (mut assembly, all) =
                    (Assembly::new(intervals, job)?, Vec::from_iter(0..intervals.len()));
                assembly.solve(&all, &[], job, |intervals, job| solve(law.part, intervals, job))?;
                assembly.fix_observed()?;
                assembly.finish()
            }
            Conditioning::None => solve(law.part, intervals, job)?,
            Conditioning::Chain => {
                let Ranked::Two(whole) = &law.exact()?.recursion else {
                    unreachable!("the offer was for rank 2")
                };
                through(chain::given(whole, intervals, job)?, intervals, job, |rest, intervals, job| {
                    solve(&Part::whole(intervals.len(), Some(Exact::new(Ranked::Two(rest)))), intervals, job)
                })?
            }
            Conditioning::Precision => {
                let factored = law.factored(job.watch)?;
                let Factored::Sparse(whole) = &*factored else {
                    unreachable!("the offer was for a sparse precision")
                };
                let conditioned = precision::given(whole, intervals, job)?;
                through(conditioned, intervals, job, |rest, intervals, job| {
                    let factored = Some(Factored::Sparse(rest));
                    solve(&Part { factored, ..Part::whole(intervals.len(), None) }, intervals, job)
                })?
            }
            Conditioning::Covariance => match reduced {
                Some(reduced) => reduced.solve(intervals, job)?,
                None => {
                    // As a fallback, it must not find again the structure that has just failed.
                    let job = &Job {
                        settings: Settings { family: Some(Family::MonteCarlo), ..job.settings },
                        ..*job
                    };
                    Reduced::new(law, &self.recipe, job)?.solve(intervals, job)?
                }
            },
        };
        // Conditioning may have left nothing for the method to solve. A dense remainder is named by its own plan.
        if estimate.path.is_empty() && offer.conditioning != Conditioning::Covariance {
            (estimate.family, estimate.path) = (method.family(), method.path());
        }
        if offer.trusts_recursion {
            add_misfit(law.exact()?, intervals, &job.wanted, &mut estimate);
        }
        Ok(estimate)
    }
}

/// Solves what conditioning has left, and takes the result back to all coordinates.
fn through<L>(
    conditioned: Conditioned<L>,
    intervals: &[Interval],
    job: &Job,
    solve: impl FnOnce(L, &[Interval], &Job) -> Outcome<Estimate>,
) -> Outcome<Estimate> {
    let Conditioned { places, means, law, log_density, error, way_back } = conditioned;
    let mut assembly = Assembly::new(intervals, job)?;
    let inner = assembly.solve(&places, &means, job, |intervals, job| match intervals {
        [] => Ok(Assembly::new(intervals, job)?.finish()),
        _ => solve(law, intervals, job),
    })?;
    assembly.fix_observed()?;
    let mut estimate = assembly.finish();
    estimate.log_probability += log_density;
    estimate.error += error;
    way_back(&inner, &mut estimate)?;
    Ok(estimate)
}

impl Reduced {
    fn new(law: Law, recipe: &Recipe, job: &Job) -> Outcome<Self> {
        let classes = places(law.part.indices.iter().map(|&k| recipe.folded[k]));
        let n = classes[1].len();
        let reduction = match law.role {
            Role::Covariance => {
                Reduction::new(Covariance { matrix: law.matrix, indices: &law.part.indices }, classes, job)?
            }
            Role::Precision => {
                let inverse = match &law.part.factored {
                    Some(Factored::Inverse(inverse)) => Cow::Borrowed(inverse),
                    Some(Factored::Sparse(_)) | None => {
                        Cow::Owned(Factored::inverse(law.matrix, &law.part.indices, job.watch)?)
                    }
                };
                let (matrix, indices) =
                    (&Matrix::Dense(Mat::as_ref(&inverse)), &Vec::from_iter(0..law.size()));
                Reduction::new(Covariance { matrix, indices }, classes, job)?
            }
        };
        let (structure, plan) = Self::plan_remainder(&reduction, n < law.size(), job)?;
        Ok(Self { reduction, structure, plan })
    }

    fn plan_remainder(reduction: &Reduction, is_smaller: bool, job: &Job) -> Outcome<(Structure, Plan)> {
        let (matrix, role, n) =
            (&Matrix::Dense(reduction.remaining.as_ref()), Role::Covariance, reduction.remaining.nrows());
        // Within an optimiser the method must not change with the parameters, as it could by a search.
        let structure = match n {
            0 => Structure::default(),
            _ if is_smaller && (n <= MOST_ROWS || !job.wanted.smooth) => {
                Subject::search(matrix, role, &job.settings, job.watch)?
            }
            _ => Structure { parts: vec![Part::whole(n, None)], aliases: Vec::new(), blocks: 1 },
        };
        let (subject, job) = (
            Subject { matrix, role, structure: &structure, noise: &reduction.noise },
            &Self::inner_job(reduction, job),
        );
        let plan = Plan::new(subject, Recipe::choose(subject, vec![Class::Bounded; n], true, job)?, job)?;
        Ok((structure, plan))
    }

    fn inner_job<'a>(reduction: &Reduction, job: &Job<'a>) -> Job<'a> {
        let covariance = job.wanted.covariance || (reduction.predicts() && job.wanted.moments);
        Job { wanted: Wanted { volume: false, covariance, ..job.wanted }, ..*job }
    }

    fn solve(&self, intervals: &[Interval], job: &Job) -> Outcome<Estimate> {
        let conditioned = self.reduction.given(intervals, job)?;
        through(conditioned, intervals, job, |remaining, intervals, job| {
            let matrix = &Matrix::Dense(remaining.as_ref());
            let subject = Subject {
                matrix,
                role: Role::Covariance,
                structure: &self.structure,
                noise: &self.reduction.noise,
            };
            self.plan.run(subject, intervals, &Self::inner_job(&self.reduction, job))
        })
    }
}
