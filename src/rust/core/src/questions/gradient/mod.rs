//! The gradient of the log likelihood in everything. Each file follows one route to the moments that `score` needs.

mod blocks;
mod dense;
mod direct;
mod factors;
mod series;
mod sparse;

use super::direct::Direct;
use super::probability::Probabilities;
use super::problem::{settle, Problem};
use crate::estimate::{Estimate, Job, Wanted};
use crate::failure::{Failure, Outcome};
use crate::model::Matrix;
use crate::numeric::sparse::Sparse;
use crate::plan::gradient::{first_supported, Route, ROUTES};
use crate::plan::Plan;
use crate::score::Derivatives;

#[derive(Default)]
pub struct Gradient {
    /// In each stored entry or each of the spec's parameters, summed over the boxes.
    pub matrix: Derivatives,
    /// In the lower and then the upper bound of each coordinate of each box.
    pub bounds: Derivatives,
    /// The log likelihoods, if they came from the method that gives them alone.
    pub likelihoods: Option<Probabilities>,
}

/// One box's gradient, and the estimate behind it if there is a single one.
struct Found {
    matrix: Derivatives,
    bounds: Derivatives,
    estimate: Option<Estimate>,
}

/// What a route keeps from the first box to the later ones.
enum Follower<'a> {
    Factors,
    Sparse(sparse::OnPattern),
    Near,
    Blocks(&'a Sparse),
    Dense(Option<dense::Inverse>),
}

impl<'a> Follower<'a> {
    fn new(route: Route, matrix: &'a Matrix, job: &Job) -> Outcome<Self> {
        Ok(match (route, matrix) {
            (Route::Factors, _) => Self::Factors,
            (Route::Sparse, _) => Self::Sparse(sparse::OnPattern::new(matrix, job.watch)?),
            (Route::Near, _) => Self::Near,
            (Route::Blocks, Matrix::Sparse(sparse)) => Self::Blocks(sparse),
            (Route::Blocks, _) => unreachable!("only a sparse matrix is cut into blocks"),
            (Route::Dense, _) => Self::Dense(None),
        })
    }

    /// `Failure::Unsupported` passes the box to the next route.
    fn gradient(&mut self, problem: &Problem, plan: &Plan, job: &Job) -> Outcome<Found> {
        match self {
            Self::Factors => factors::gradient(problem, plan, job),
            Self::Sparse(pattern) => pattern.gradient(problem, plan, job),
            Self::Near => series::gradient(problem, plan, job),
            Self::Blocks(sparse) => blocks::gradient(sparse, problem, job),
            Self::Dense(inverse) => dense::gradient(inverse, problem, plan, job),
        }
    }
}

impl<'a> Problem<'a> {
    pub fn plan_gradient<T>(&self, job: &Job<'a>, describe: impl Fn(&Plan) -> T) -> Outcome<T> {
        let plain = self.recipe(job)?;
        first_supported(|number| Ok(describe(&ROUTES[number].plan(self.subject, &plain, job)?.0)))
    }

    pub fn gradient(&self, boxes: usize, job: &Job<'a>) -> Outcome<Gradient> {
        let (plain, has_shortcut) = (self.recipe(job)?, self.shortcut(boxes, None, job).is_some());
        let job = &Job { wanted: Wanted { gradient: true, in_matrix: true, ..job.wanted }, ..*job };
        let (mut routes, width) = (ROUTES.map(|_| None), 2 * self.size());
        let (mut total, left) = match Direct::new(self.subject.matrix, self.subject.role, job) {
            Some(direct) => direct::gradient(self, &direct, boxes, job)?,
            None => (Gradient::default(), Vec::from_iter(0..boxes)),
        };
        total.likelihoods = (!has_shortcut).then(Probabilities::default);
        for (place, row) in left.into_iter().map(|number| (number * width, self.row(number))) {
            let found = first_supported(|number| {
                let route = routes[number].get_or_insert_with(|| {
                    let planned = ROUTES[number].plan(self.subject, &plain, job)?;
                    Ok((Follower::new(ROUTES[number], self.subject.matrix, job)?, planned))
                });
                let (follower, (plan, job)) =
                    route.as_mut().map_err(|failure: &mut Failure| failure.clone())?;
                follower.gradient(&row, plan, job)
            })?;
            total.bounds.put(place, found.bounds);
            // Boxes share their draws, so their errors need not cancel.
            total.matrix.add(found.matrix, 1.0, 0.0);
            let is_plain =
                |own: &Estimate| plain.parts.iter().any(|candidates| candidates[0].method.path() == own.path);
            total.likelihoods =
                total.likelihoods.zip(found.estimate.filter(is_plain)).map(|(all, mut own)| {
                    settle(&row.intervals(), job, &mut own);
                    all.with(&own)
                });
        }
        Ok(total)
    }
}

impl Found {
    /// `relative` is the moments' relative error, apart from Monte Carlo's.
    fn new(matrix: Derivatives, estimate: Estimate, relative: f64) -> Self {
        let each = estimate.slopes.iter().zip(&estimate.marginals).zip(&estimate.slope_errors);
        let bounds = each.flat_map(|((slopes, marginal), error)| {
            let scale = if marginal.variance > 0.0 { marginal.variance.sqrt().recip() } else { 0.0 };
            [slopes.lower, slopes.upper].map(|slope| (slope, error + relative * (slope.abs() + scale)))
        });
        let (values, errors) = bounds.unzip();
        Self { matrix, bounds: Derivatives { values, errors }, estimate: Some(estimate) }
    }
}

/// The largest relative error of the moments that were not sampled. `sd` gives a coordinate's sd given the others,
/// which is the unit in which the score reads its mean.
fn relative_error(estimate: &Estimate, sd: impl Fn(usize) -> f64) -> f64 {
    let moving =
        estimate.marginals.iter().enumerate().filter(|(_, m)| m.variance > 0.0 && m.random_share == 0.0);
    let each = moving
        .map(|(k, m)| (m, sd(k)))
        .map(|(m, sd)| m.mean_error / sd + 0.3 * m.variance_error / m.variance.max(sd * sd));
    each.fold(0.0, f64::max)
}
