//! The gradient in the covariance of a factor model, from the nodes that integrate its factors. It costs O(N) where the
//! spec's parameters are the very variances and loadings, and otherwise O(N^2).

use super::{relative_error, Found};
use crate::estimate::Job;
use crate::failure::Outcome;
use crate::model::Matrix;
use crate::numeric::lanes::{Lanes, LANES};
use crate::plan::Plan;
use crate::questions::problem::Problem;
use crate::score::{Collector, Derivatives, Errors, Runs};
use crate::watch::Watch;
use crate::{lanes, vectorised};
use faer::Mat;

pub fn gradient(problem: &Problem, plan: &Plan, job: &Job) -> Outcome<Found> {
    let mut estimate = problem.solve_centred(plan, job)?;
    let relative =
        relative_error(&estimate, |k| estimate.marginals[k].variance.sqrt()).max(100.0 * estimate.error);
    let (values, errors): (_, Vec<f64>) =
        estimate.factor_slopes.iter().map(|&[slope, size]| (slope, relative * size)).unzip();
    let order = &problem.subject.structure.parts[0].indices;
    let matrix = match estimate.entry_slopes.take() {
        Some(slopes) => collect(problem.subject.matrix, order, (&slopes, &errors), job.watch)?,
        None => Derivatives { values, errors },
    };
    Ok(Found::new(matrix, estimate, relative))
}

/// From the derivatives in a lower triangle, whose coordinates are in this `order`, and the errors on its diagonal.
fn collect(
    matrix: &Matrix,
    order: &[usize],
    (slopes, errors): (&Mat<f64>, &[f64]),
    watch: &Watch,
) -> Outcome<Derivatives> {
    let (n, roots) = (order.len(), Vec::from_iter(errors.iter().map(|error| error.sqrt())));
    let mut collector = Collector::new(matrix, Runs::Exact, Errors::Aligned)?;
    for first in (0..n).step_by(LANES) {
        watch.check()?;
        let columns: [&[f64]; LANES] =
            std::array::from_fn(|lane| slopes.col_as_slice((first + lane).min(n - 1)));
        vectorised!({
            let doubts = Lanes::padded(&roots[first..]);
            collector.add_columns(
                order,
                (first, first..n),
                #[inline(always)]
                |_, k| lanes!(i => columns[i][k]),
                #[inline(always)]
                |k| doubts * roots[k],
            );
        });
    }
    Ok(collector.finish())
}
