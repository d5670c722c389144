//! Puts a question to the core, or describes the plan that would answer it.

use crate::reply::Reply;
use crate::results::{draws, excursion, expectation, moments, probabilities};
use tmvn_core::estimate::{Estimate, Family, Job, Sampling, Settings, Wanted};
use tmvn_core::failure::{Failure, Outcome};
use tmvn_core::model::{Matrix, Role};
use tmvn_core::observable::{Functions, Scaled, Term};
use tmvn_core::plan::{Description, Plan, Subject};
use tmvn_core::questions::constraints::Constraints;
use tmvn_core::questions::direct::Direct;
use tmvn_core::questions::gradient::Gradient;
use tmvn_core::questions::probability::Shortcut;
use tmvn_core::questions::problem::Problem;
use tmvn_core::questions::student::{Student, USUAL_NODES};
use tmvn_core::structure::parts::Structure;
use tmvn_core::watch::Watch;

#[derive(Clone, Copy)]
pub enum Question<'a> {
    Probability,
    Complement,
    Likelihood {
        gradient: bool,
    },
    /// The likelihood, with its gradient in the matrix too.
    Gradient,
    Expect {
        terms: &'a [Term],
        coefficients: &'a [f64],
        whole: bool,
    },
    Moments {
        covariance: bool,
    },
    Sample {
        count: usize,
    },
    Quantile {
        levels: &'a [f64],
        two_sided: bool,
    },
    Excursion {
        at: &'a [f64],
        levels: &'a [f64],
        is_above: bool,
    },
}

/// All that a worker needs of the request.
#[derive(Clone, Copy)]
pub struct Call<'a> {
    pub question: Question<'a>,
    /// Whether to describe the plan in place of running it.
    pub only_plans: bool,
    pub matrix: &'a Matrix<'a>,
    pub role: Role,
    /// Lower bounds, upper bounds and means.
    pub vectors: [&'a [f64]; 3],
    pub boxes: usize,
    /// The boxes that came before these, where a cluster shares the rows.
    pub first_box: usize,
    /// A dense matrix for each box, of which `matrix` is the first.
    pub stack: Option<&'a [f64]>,
    pub student: Option<Student<'a>>,
    pub constraints: Option<&'a Constraints>,
    /// The number of coordinates of X. Where the matrix has more, the others are constraints.
    pub size: usize,
    /// The log volume of X and its error, if the matrix is not that of X.
    pub volume: Option<(Option<f64>, f64)>,
    pub settings: Settings,
}

impl Call<'_> {
    pub fn analyse(&self, watch: &Watch) -> Outcome<Structure> {
        Subject::analyse(self.matrix, self.role, &self.settings, watch)
    }

    #[inline]
    pub fn problem<'a>(&'a self, structure: &'a Structure) -> Problem<'a> {
        let [lower, upper, mean] = self.vectors;
        Problem {
            subject: Subject { matrix: self.matrix, role: self.role, structure, noise: &[] },
            lower,
            upper,
            mean,
        }
    }

    pub fn job<'a>(&'a self, functions: Option<&'a dyn Functions>, watch: &'a Watch) -> Job<'a> {
        let plain = Wanted::default();
        let wanted = match self.question {
            Question::Probability | Question::Complement | Question::Excursion { .. } => plain,
            Question::Likelihood { gradient } => Wanted { smooth: true, gradient, ..plain },
            Question::Gradient | Question::Quantile { .. } => Wanted { smooth: true, ..plain },
            Question::Expect { terms, .. } => Wanted { terms, functions, volume: true, ..plain },
            Question::Moments { covariance } => Wanted { moments: true, covariance, ..plain },
            Question::Sample { count } => Wanted { draws: count, ..plain },
        };
        Job { wanted, settings: self.settings, watch }
    }

    /// Whether the recipe costs no more than this, and needs no other thread to evaluate the user's functions.
    pub fn is_brief(&self, structure: &Structure, seconds: f64, watch: &Watch) -> bool {
        let is_plain = matches!(
            self.question,
            Question::Probability | Question::Likelihood { .. } | Question::Moments { covariance: false }
        );
        let job = &self.job(None, watch);
        let each = || match Direct::new(self.matrix, self.role, job) {
            Some(direct) => Ok(direct.seconds()),
            None => self.problem(structure).recipe(job).map(|recipe| recipe.seconds()),
        };
        is_plain
            && self.settings.family != Some(Family::Hierarchical)
            && each().is_ok_and(|each| each * self.solves() <= seconds)
    }

    /// About how many normal problems the call holds.
    fn solves(&self) -> f64 {
        self.boxes as f64 * self.student.map_or(1.0, |_| USUAL_NODES)
    }

    /// For a call whose matrix has not been analysed.
    pub fn answer_any(&self, functions: Option<&dyn Functions>, watch: &Watch) -> Outcome<Reply> {
        match (self.stack, self.constraints) {
            (Some(stack), _) => self.answer_stack(stack, watch),
            (None, Some(d)) => self.answer_constrained(d, &self.analyse(watch)?, functions, watch),
            (None, None) => self.answer(&self.analyse(watch)?, functions, watch),
        }
    }

    /// The results for X in one box.
    fn solve(&self, problem: &Problem, plan: &Plan, job: &Job) -> Outcome<Estimate> {
        let mut estimate = problem.as_box(match self.student {
            Some(student) => student.solve(problem, plan, None, job)?,
            None => problem.solve(plan, job)?,
        });
        estimate.marginals.truncate(self.size);
        estimate.covariance.iter_mut().for_each(|covariance| covariance.truncate(self.size, self.size));
        estimate.draws.iter_mut().for_each(|draws| draws.truncate(job.wanted.draws, self.size));
        let (log_volume, volume_error) = self.volume.unwrap_or((estimate.log_volume, estimate.volume_error));
        let heavier = self.student.map_or(0.0, |student| student.log_volume(self.size));
        Ok(Estimate { log_volume: log_volume.map(|own| own + heavier), volume_error, ..estimate })
    }

    /// A refusal by the method that was named comes with the name of one that takes the problem.
    pub fn answer(
        &self,
        structure: &Structure,
        functions: Option<&dyn Functions>,
        watch: &Watch,
    ) -> Outcome<Reply> {
        let (problem, job) = (self.problem(structure), self.job(functions, watch));
        match self.ask(problem, &job) {
            Err(failure @ Failure::Unsupported(_)) => {
                let by_sweep =
                    Job { settings: Settings { family: Some(Family::Sweep), ..job.settings }, ..job };
                let is_possible =
                    job.settings.family != Some(Family::Sweep) && problem.recipe(&by_sweep).is_ok();
                Ok(Reply::failure(failure, if is_possible { Family::Sweep } else { Family::MonteCarlo }))
            }
            Err(Failure::Singular)
                if matches!(self.question, Question::Likelihood { .. }) && !self.only_plans =>
            {
                problem.singular_likelihoods(self.student, self.boxes, &job).map(probabilities)
            }
            outcome => outcome,
        }
    }

    /// Each question makes its plan first, so that describing and answering cannot differ. An excursion has no plan to
    /// describe, and ignores `only_plans`.
    fn ask(&self, problem: Problem, job: &Job) -> Outcome<Reply> {
        let run = |plan: Option<&Plan>, answer: &dyn Fn() -> Outcome<Reply>| match self.only_plans {
            true => Ok(self.describe(plan, &problem, job)),
            false => answer(),
        };
        let solve = |finish: &dyn Fn(Estimate) -> Outcome<Reply>| {
            let plan = problem.plan(job)?;
            run(Some(&plan), &|| finish(self.solve(&problem, &plan, job)?))
        };
        match &self.question {
            Question::Probability | Question::Likelihood { .. } => {
                let plan = problem.plan_probability(self.boxes, job)?;
                run(plan.as_ref(), &|| {
                    problem.probabilities(self.student, plan.as_ref(), self.boxes, job).map(probabilities)
                })
            }
            Question::Gradient if self.only_plans => {
                problem.plan_gradient(job, |plan| self.describe(Some(plan), &problem, job))
            }
            Question::Gradient => {
                let Gradient { matrix, bounds, likelihoods } = match self.student {
                    Some(student) => student.gradient(&problem, &problem.plan(job)?, self.boxes, job)?,
                    None => problem.gradient(self.boxes, job)?,
                };
                let alone =
                    || problem.probabilities(self.student, Some(&problem.plan(job)?), self.boxes, job);
                Ok(Reply::of(likelihoods.map_or_else(alone, Ok)?)
                    .numbers("gradient_matrix", matrix.values)
                    .numbers("gradient_matrix_error", matrix.errors)
                    .numbers("gradient_bounds", bounds.values)
                    .numbers("gradient_bounds_error", bounds.errors))
            }
            Question::Expect { coefficients, whole, .. } => {
                let draws = whole.then(|| problem.plan_average(job)).transpose()?;
                solve(&|mut estimate| {
                    let terms = estimate
                        .expectations
                        .iter()
                        .zip(*coefficients)
                        .map(|(term, &c)| *term * Scaled::exact(c));
                    let mut total = terms.reduce(|a, b| a + b).unwrap_or(Scaled::exact(1.0));
                    let is_random = estimate.sampling == Sampling::Unbiased;
                    let mut bias = if is_random { 0.0 } else { total.at_scale(0.0).error };
                    if let Some((plan, functions)) = draws.as_ref().zip(job.wanted.functions) {
                        let average =
                            problem.average(&|job| self.solve(&problem, plan, job), functions, job)?;
                        (total, bias) = (average.mean, average.bias);
                        estimate.unreliable |= average.unreliable;
                    }
                    Ok(expectation(&estimate, total, self.size).number("expectation_bias", bias))
                })
            }
            Question::Moments { .. } | Question::Sample { .. } if self.boxes > 1 => {
                let plan = problem.plan(job)?;
                run(Some(&plan), &|| {
                    self.solve_rows(job, |number, job| self.solve(&problem.row(number), &plan, job))
                })
            }
            Question::Moments { .. } => solve(&|estimate| Ok(moments(estimate))),
            Question::Sample { .. } => solve(&|estimate| Ok(draws(estimate))),
            Question::Complement => self.complements(&problem, job),
            &Question::Quantile { levels, two_sided } => self.quantiles(&problem, levels, two_sided, job),
            &Question::Excursion { at, levels, is_above } => {
                let at: Vec<usize> = at.iter().map(|&k| k as usize).collect();
                problem.excursion(&at, levels, is_above, job).map(excursion)
            }
        }
    }

    pub fn describe(&self, plan: Option<&Plan>, problem: &Problem, job: &Job) -> Reply {
        let structure = problem.subject.structure;
        let flat = || {
            Description::closed_form(
                "not needed",
                "A box with an observed value has probability zero.",
                &self.settings,
            )
        };
        let mut description = plan.map_or_else(flat, |plan| plan.describe(structure, &self.settings));
        let shortcut = match self.question {
            Question::Probability | Question::Likelihood { .. } if plan.is_some() => {
                problem.shortcut(self.boxes, self.student.map(|own| own.df), job)
            }
            _ => None,
        };
        if let Some(Shortcut { path, reason, seconds }) = shortcut {
            description.fallbacks.insert(0, description.path);
            description = Description { family: Family::Sweep, path, reason, seconds, ..description };
        }
        Reply::default()
            .method("method", description.family)
            .text("path", description.path)
            .text("fallbacks", description.fallbacks.join(","))
            .text("conditioning", description.conditioning)
            .text("structure", description.structure)
            .number("rank", description.rank.map(|rank| rank as f64))
            .number("blocks", structure.blocks as f64)
            .text("reason", description.reason)
            .number("seconds", description.seconds * self.solves())
    }
}
