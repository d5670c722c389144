//! The gradient of the log likelihood in everything. It chooses among the routes to the moments that `score` needs.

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
use crate::failure::{check_size, Failure, Outcome};
use crate::plan::{Plan, Recipe};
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

/// A way to the gradient, made for the first box. `Failure::Unsupported` passes a box to the next.
trait Route {
    fn plan(&self) -> &Plan;

    fn gradient(&mut self, problem: &Problem) -> Outcome<Found>;
}

/// Makes a route from the problem, the recipe of its likelihood alone, and the job.
type Maker = for<'a> fn(&Problem<'a>, &Recipe, &Job<'a>) -> Outcome<Box<dyn Route + 'a>>;

/// From the cheapest.
const ROUTES: [Maker; 5] = [factors::route, sparse::route, series::route, blocks::route, dense::route];

const OTHER_ROUTE: Failure = Failure::Unsupported("the matrix needs another route to its gradient");

impl<'a> Problem<'a> {
    pub fn plan_gradient<T>(&self, job: &Job<'a>, describe: impl Fn(&Plan) -> T) -> Outcome<T> {
        let (plain, job) = (self.recipe(job)?, &with_matrix(job));
        first_supported(|number| Ok(describe(ROUTES[number](self, &plain, job)?.plan())))
    }

    pub fn gradient(&self, boxes: usize, job: &Job<'a>) -> Outcome<Gradient> {
        let (plain, has_shortcut, job) =
            (self.recipe(job)?, self.shortcut(boxes, None, job).is_some(), &with_matrix(job));
        let (mut routes, width) = (ROUTES.map(|_| None), 2 * self.size());
        let (mut total, left) = match Direct::new(self.subject.matrix, self.subject.role, job) {
            Some(direct) => direct::gradient(self, &direct, boxes, job)?,
            None => (Gradient::default(), Vec::from_iter(0..boxes)),
        };
        total.likelihoods = (!has_shortcut).then(Probabilities::default);
        for (place, row) in left.into_iter().map(|number| (number * width, self.row(number))) {
            let found = first_supported(|number| {
                let route = routes[number].get_or_insert_with(|| ROUTES[number](self, &plain, job));
                route.as_mut().map_err(|failure| failure.clone())?.gradient(&row)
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

fn with_matrix<'a>(job: &Job<'a>) -> Job<'a> {
    Job { wanted: Wanted { gradient: true, in_matrix: true, ..job.wanted }, ..*job }
}

fn first_supported<T>(mut attempt: impl FnMut(usize) -> Outcome<T>) -> Outcome<T> {
    let mut outcome = Err(OTHER_ROUTE);
    for number in 0..ROUTES.len() {
        if matches!(outcome, Err(Failure::Unsupported(_))) {
            outcome = attempt(number);
        }
    }
    outcome
}

/// For the routes that hold whole matrices of this order.
fn check_square(n: usize) -> Outcome<()> {
    check_size("the gradient in the matrix", n, 6 * n)
}

/// A plan whose first methods are as exact as those of the likelihood alone.
fn plan_as_exact(problem: &Problem, plain: &Recipe, job: &Job) -> Outcome<Plan> {
    let recipe = problem.recipe(job).map_err(|_| OTHER_ROUTE)?;
    if recipe
        .parts
        .iter()
        .zip(&plain.parts)
        .any(|(own, plain)| own[0].method.family() > plain[0].method.family())
    {
        return Err(OTHER_ROUTE);
    }
    Plan::new(problem.subject, recipe, job)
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
