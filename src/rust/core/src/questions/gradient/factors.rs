//! The gradient in the variances and loadings of a factor model, from the nodes that integrate its factors.

use super::{relative_error, Found, Route, OTHER_ROUTE};
use crate::estimate::{Job, Wanted};
use crate::failure::Outcome;
use crate::plan::{Plan, Recipe};
use crate::questions::problem::Problem;
use crate::score::Derivatives;

struct ByFactors<'a>(Plan, Job<'a>);

/// Declines unless the spec's parameters are the very variances and loadings that the factor path integrates.
pub fn route<'a>(problem: &Problem<'a>, _: &Recipe, job: &Job<'a>) -> Outcome<Box<dyn Route + 'a>> {
    let kernel = problem.subject.matrix.kernel().ok_or(OTHER_ROUTE)?;
    let [part] = &problem.subject.structure.parts[..] else { return Err(OTHER_ROUTE) };
    let found = &part.latent().ok_or(OTHER_ROUTE)?.loadings;
    let is_own = kernel.has_factor_parameters() && kernel.loadings().as_ref() == Some(found);
    if !is_own || !part.indices.iter().copied().eq(0..problem.size()) {
        return Err(OTHER_ROUTE);
    }
    let job = Job { wanted: Wanted { moments: true, factor_slopes: true, ..job.wanted }, ..*job };
    Ok(Box::new(ByFactors(problem.plan(&job)?, job)))
}

impl Route for ByFactors<'_> {
    fn plan(&self) -> &Plan {
        &self.0
    }

    fn gradient(&mut self, problem: &Problem) -> Outcome<Found> {
        let estimate = problem.solve_centred(&self.0, &self.1)?;
        let relative =
            relative_error(&estimate, |k| estimate.marginals[k].variance.sqrt()).max(100.0 * estimate.error);
        let (values, errors) =
            estimate.factor_slopes.iter().map(|&[slope, size]| (slope, relative * size)).unzip();
        Ok(Found::new(Derivatives { values, errors }, estimate, relative))
    }
}
