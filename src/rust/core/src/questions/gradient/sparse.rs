//! The gradient in a sparse precision, from the moments on its pattern.

use super::{plan_as_exact, relative_error, Found, Route, OTHER_ROUTE};
use crate::either_rank;
use crate::estimate::{Job, Pair, Wanted};
use crate::failure::Outcome;
use crate::model::Role;
use crate::numeric::pivot;
use crate::numeric::sparse::{places, Sparse};
use crate::plan::{Plan, Recipe};
use crate::questions::problem::Problem;
use crate::score::{Collector, Errors, Runs};
use crate::structure::factored::SparseFactor;
use crate::structure::parts::Structure;

struct OnPattern<'a> {
    plan: Plan,
    job: Job<'a>,
    precision: Sparse,
    /// The covariance before truncation, on the upper triangle of the precision's pattern, and its relative error.
    covariance: Sparse,
    rounding: f64,
}

pub fn route<'a>(problem: &Problem<'a>, plain: &Recipe, job: &Job<'a>) -> Outcome<Box<dyn Route + 'a>> {
    let (matrix, n) = (problem.subject.matrix, problem.size());
    if problem.subject.role != Role::Precision || !matrix.is_sparse() {
        return Err(OTHER_ROUTE);
    }
    let precision = matrix.sparse_block(&Vec::from_iter(0..n));
    let pairs = reach(&precision, problem.subject.structure).ok_or(OTHER_ROUTE)?;
    let job = Job { wanted: Wanted { moments: true, pairs, ..job.wanted }, ..*job };
    let plan = plan_as_exact(problem, plain, &job)?;

    let SparseFactor { matrix: precision, factor, order, .. } = SparseFactor::new(precision, job.watch)?;
    let (inverse, place) = (factor.covariance_on_pattern(job.watch)?, places(&order, n));
    let entry =
        |i: usize, j: usize| place[i].zip(place[j]).map_or(0.0, |(i, j)| inverse.0.entry(i.min(j), i.max(j)));
    let column =
        |j: usize| precision.column(j).filter(move |own| own.0 <= j).map(move |(i, _)| (i, entry(i, j)));
    let covariance = Sparse::from_columns((0..n).map(column));
    let rounding =
        10.0 * pivot::ROUNDING * (0..n).map(|k| precision.entry(k, k) * entry(k, k)).fold(1.0, f64::max);
    Ok(Box::new(OnPattern { plan, job, precision, covariance, rounding }))
}

/// How many places apart, along the recursions, the stored entries lie. A tree gives only the covariances along its
/// branches, so it is `None` if a stored zero lies across them.
fn reach(precision: &Sparse, structure: &Structure) -> Option<usize> {
    let (mut place, mut reach) = (vec![(usize::MAX, 0); precision.size()], 1);
    for (number, part) in structure.parts.iter().enumerate() {
        let Some(exact) = &part.exact else { continue };
        let parents = either_rank!(&exact.recursion, r => &r.parents);
        let is_chain = parents.is_chain();
        for (own, &k) in part.indices.iter().enumerate() {
            for (_, earlier) in
                precision.column(k).map(|entry| place[entry.0]).filter(|other| other.0 == number)
            {
                (is_chain || parents.of(own) == Some(earlier)).then_some(())?;
                reach = reach.max(if is_chain { own - earlier } else { 1 });
            }
            place[k] = (number, own);
        }
    }
    Some(reach)
}

impl Route for OnPattern<'_> {
    fn plan(&self) -> &Plan {
        &self.plan
    }

    fn gradient(&mut self, problem: &Problem) -> Outcome<Found> {
        let (Self { precision, covariance, .. }, mut estimate) =
            (&*self, problem.solve_centred(&self.plan, &self.job)?);
        let marginals = &estimate.marginals;
        let relative = self.rounding + relative_error(&estimate, |k| covariance.entry(k, k).sqrt());
        let mut given_box = vec![[0.0; 2]; covariance.values.len()];
        let variances = marginals
            .iter()
            .enumerate()
            .map(|(k, own)| Pair { error: own.variance_error, ..Pair::exact(k, k, own.variance) });
        for pair in variances.chain(estimate.pairs.iter().copied()) {
            let [i, j] = pair.coordinates.map(|k| k as usize);
            covariance
                .position(i.min(j), i.max(j))
                .into_iter()
                .for_each(|place| given_box[place] = [pair.covariance, pair.error]);
        }
        let entries = Vec::from_iter(
            (0..covariance.size()).flat_map(|j| covariance.column(j).map(move |own| [j, own.0])),
        );
        let sizes = Vec::from_iter(
            marginals.iter().enumerate().map(|(k, own)| (covariance.entry(k, k) + own.mean.powi(2)).sqrt()),
        );
        let value = |_, place: usize| {
            let [a, b] = entries[place].map(|k| marginals[k].mean);
            0.5 * (covariance.values[place] - given_box[place][0] - a * b)
        };
        let doubt = |place: usize| {
            let [(i, a), (j, b)] = entries[place].map(|k| (k, &marginals[k]));
            let in_means = a.mean.abs() * b.mean_error + b.mean.abs() * a.mean_error;
            relative * sizes[i] * sizes[j]
                + 0.5 * (given_box[place][1].max((a.variance_error * b.variance_error).sqrt()) + in_means)
        };
        let mut collector = Collector::new(problem.subject.matrix, Runs::Exact, Errors::Aligned)?;
        collector.add_each(&entries, value, doubt);
        for (k, error) in
            estimate.slope_errors.iter_mut().enumerate().filter(|own| problem.interval(own.0).is_observed())
        {
            *error = precision
                .column(k)
                .map(|(j, entry)| entry.abs() * (marginals[j].mean_error + self.rounding * sizes[j]))
                .sum();
        }
        Ok(Found::new(collector.finish(), estimate, relative))
    }
}
