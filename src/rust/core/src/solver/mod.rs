//! Carries out a plan: hands each independent part to its method, and puts the results together.

mod aliases;
mod assembly;
mod conditioning;
mod field;
mod kriging;
#[cfg(test)]
mod tests;
mod tree;

use crate::estimate::{Estimate, Job, Method, Settings};
use crate::failure::{Failure, Outcome};
use crate::interval::Interval;
use crate::matrix::structure::Part;
use crate::matrix::{Matrix, Role};
use crate::numeric::dense;
use crate::numeric::random::branch;
use crate::observable::Factor;
use crate::plan::{Plan, Route, DENSE_SITES};
use crate::watch::Watch;
use crate::{either_rank, montecarlo, sweep};
use assembly::Assembly;
use conditioning::Covariance;
use faer::Mat;

/// A covariance counts as positive semidefinite if it is definite with its diagonal this much larger.
/// The test alone sees that larger diagonal.
const SEMIDEFINITE: f64 = 1e-10;

/// What Monte Carlo needs of a part, whatever the box.
enum Prepared {
    /// The matrix gives the covariances.
    Entries,
    Inverse(Mat<f64>),
    Sparse(field::Precision),
}

pub struct Solver<'a> {
    plan: Plan<'a>,
    prepared: Vec<Prepared>,
}

impl Plan<'_> {
    /// Whether `method` can solve every part.
    pub fn admits(&self, method: Method) -> Outcome<()> {
        self.structure.parts.iter().try_for_each(|part| match method {
            Method::Hierarchical => tree::recursion(part).map(|_| ()),
            Method::Sweep if part.exact.is_none() => {
                Err(Failure::Unsupported("the matrix has no structure of rank 1 or 2"))
            }
            _ => Ok(()),
        })
    }

    fn prepare(&self, indices: &[usize], settings: &Settings, watch: &Watch) -> Outcome<Prepared> {
        let block = || self.matrix.block(indices, indices, watch);
        let prepared = || match (self.role, self.matrix.as_sparse()) {
            (_, Some(sparse)) if self.sampling_route(indices.len(), settings) == Route::Sparse => {
                Ok(Prepared::Sparse(field::Precision::new(sparse.select(indices), watch)?))
            }
            (Role::Precision, _) => Ok(Prepared::Inverse(dense::inverse_from_factor(
                dense::cholesky(block()?, watch)?.as_ref(),
                watch,
            )?)),
            _ if matches!(self.matrix, Matrix::Kernel(_) | Matrix::Arma(_) | Matrix::Factor { .. }) => {
                Ok(Prepared::Entries)
            }
            _ => {
                let mut block = block()?;
                (0..indices.len()).for_each(|k| block[(k, k)] *= 1.0 + SEMIDEFINITE);
                dense::cholesky(block, watch).map(|_| Prepared::Entries)
            }
        };
        prepared().map_err(|failure| match failure {
            Failure::NotPositive { at } => Failure::NotPositive { at: indices[at] },
            other => other,
        })
    }
}

impl<'a> Solver<'a> {
    pub fn new(plan: Plan<'a>, settings: &Settings, watch: &Watch) -> Outcome<Self> {
        let prepare = |part: &Part| {
            if part.exact.is_some() {
                Ok(Prepared::Entries)
            } else {
                plan.prepare(&part.indices, settings, watch)
            }
        };
        let prepared = plan.structure.parts.iter().map(prepare).collect::<Outcome<_>>()?;
        settings.method.map_or(Ok(()), |method| plan.admits(method))?;
        Ok(Self { plan, prepared })
    }

    /// For a dense covariance that is semidefinite by construction.
    fn unchecked(plan: Plan<'a>) -> Self {
        Self { prepared: plan.structure.parts.iter().map(|_| Prepared::Entries).collect(), plan }
    }

    pub fn size(&self) -> usize {
        self.plan.matrix.size()
    }

    /// The variance of each coordinate, before truncation.
    pub fn variances(&self, watch: &Watch) -> Outcome<Vec<f64>> {
        if self.plan.role == Role::Covariance {
            return Ok((0..self.size()).map(|k| self.plan.matrix.entry(k, k)).collect());
        }
        let mut variances = vec![0.0; self.size()];
        for (part, prepared) in self.plan.structure.parts.iter().zip(&self.prepared) {
            let own = match prepared {
                Prepared::Inverse(covariance) => {
                    covariance.diagonal().column_vector().iter().copied().collect()
                }
                Prepared::Sparse(precision) => precision.variances(watch)?,
                Prepared::Entries => part
                    .exact
                    .iter()
                    .flat_map(|exact| either_rank!(&exact.recursion, r => r.variances()))
                    .collect(),
            };
            part.indices.iter().zip(own).for_each(|(&k, variance)| variances[k] = variance);
        }
        Ok(variances)
    }

    /// Fails with `EmptyBox` where the box plainly has no mass.
    pub fn solve(&self, intervals: &[Interval], job: &Job) -> Outcome<Estimate> {
        let aliases = &self.plan.structure.aliases;
        if aliases.is_empty() {
            return Ok(self.solve_parts(intervals, job)?.finish());
        }
        let (folded, jacobian) = aliases::fold(aliases, intervals, job.wanted.smooth)?;
        let mut alias_at = vec![None; intervals.len()];
        aliases.iter().for_each(|alias| alias_at[alias.at] = Some(alias));
        let terms = job.map_factors(|&factor| {
            let moved = alias_at[factor.at].and_then(|alias| {
                Some(Factor { at: alias.of?, scale: factor.scale * alias.scale, ..factor })
            });
            moved.or(Some(factor))
        });
        let mut assembly = self.solve_parts(&folded, &job.with_terms(&terms))?;
        assembly.fix(|k| alias_at[k].filter(|alias| alias.of.is_none()).map(|_| 0.0))?;
        let mut estimate = assembly.finish();
        estimate.log_probability += jacobian;
        aliases::unfold(aliases, intervals, &folded, &mut estimate);
        Ok(estimate)
    }

    fn solve_parts<'b>(&self, intervals: &'b [Interval], job: &Job<'b>) -> Outcome<Assembly<'b>> {
        let parts = &self.plan.structure.parts;
        let mut assembly = Assembly::new(intervals, job)?;
        // The errors of exact parts add up, and those of sampled ones add in squares.
        let sampled = parts.iter().filter(|part| part.exact.is_none()).count() as f64;
        let tol = job.settings.tol.map(|tol| tol / (parts.len() as f64 - sampled + sampled.sqrt()));
        for (number, (part, prepared)) in parts.iter().zip(&self.prepared).enumerate() {
            let job = Job {
                settings: Settings { tol, seed: branch(job.settings.seed, number), ..job.settings },
                ..*job
            };
            assembly.solve(&part.indices, &[], &job, |intervals, job| {
                self.solve_part(part, prepared, intervals, job)
            })?;
        }
        Ok(assembly)
    }

    fn solve_part(
        &self,
        part: &Part,
        prepared: &Prepared,
        intervals: &[Interval],
        job: &Job,
    ) -> Outcome<Estimate> {
        let Some(exact) = &part.exact else { return self.sample(&part.indices, prepared, intervals, job) };
        let mut estimate = match job.settings.method {
            Some(Method::Hierarchical) => tree::solve(&self.plan, part, intervals, job)?,
            _ => sweep::solve(exact, intervals, job)?,
        };
        let gave_up = estimate.error
            > job.settings.tolerance(1e-6).at(estimate.log_probability).clamp(montecarlo::TOLERANCE, 1e6);
        if job.wanted.volume {
            estimate.log_volume = Some(either_rank!(&exact.recursion, r => r.log_volume()));
        }
        if exact.misfit > 0.0 {
            // A density is a depth only against its own peak, which no scale of the data can move.
            let scales = either_rank!(&exact.recursion, r => r.steps.iter().zip(intervals).filter(|s| s.1.is_observed()).map(|s| s.0.sd.ln().abs()).sum::<f64>());
            estimate.error += exact.error(estimate.log_probability.abs() + scales);
        }
        if gave_up && job.settings.method.is_none() {
            let prepared = self.plan.prepare(&part.indices, &job.settings, job.watch);
            let forced =
                Job { settings: Settings { method: Some(Method::MonteCarlo), ..job.settings }, ..*job };
            match prepared.and_then(|prepared| self.sample(&part.indices, &prepared, intervals, &forced)) {
                Ok(sampled) if sampled.error < estimate.error => return Ok(sampled),
                _ => job.watch.check()?,
            }
        }
        Ok(estimate)
    }

    fn sample(
        &self,
        indices: &[usize],
        prepared: &Prepared,
        intervals: &[Interval],
        job: &Job,
    ) -> Outcome<Estimate> {
        let covariance = Covariance { matrix: self.plan.matrix, indices };
        match prepared {
            Prepared::Sparse(precision) => precision.solve(intervals, job),
            Prepared::Inverse(inverse) => {
                let (matrix, indices) =
                    (&Matrix::Dense(inverse.as_ref()), &(0..indices.len()).collect::<Vec<_>>());
                conditioning::solve(Covariance { matrix, indices }, intervals, job)
            }
            Prepared::Entries => {
                // Free sites cost a dense method little, unless their joint law is wanted.
                let [observed, bounded, free] = assembly::classify(intervals, job).map(|class| class.len());
                let joint = job.wanted.draws > 0 && free > 2 * DENSE_SITES;
                let large = joint || (job.wanted.moments && (observed + bounded) * free > 100_000_000);
                match self
                    .plan
                    .sampling_route(if large { indices.len() } else { observed + bounded }, &job.settings)
                {
                    Route::Vecchia => field::approximately(covariance, intervals, job),
                    _ => conditioning::solve(covariance, intervals, job),
                }
            }
        }
    }
}
