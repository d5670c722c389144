//! The gradient of boxes of up to five coordinates, from their formulas. The boxes' derivatives are summed in the
//! covariance, and only that sum is taken to the matrix that was given.

use super::Gradient;
use crate::estimate::Job;
use crate::failure::{check_size, Outcome};
use crate::model::Role;
use crate::numeric::parallel;
use crate::plackett::Square;
use crate::questions::direct::Direct;
use crate::questions::problem::Problem;
use crate::score::{Collector, Derivatives, Errors, Runs};

/// The boxes in a task.
const TASK: usize = 128;

/// Also gives the numbers of the boxes that the formulas declined. Their derivatives in the bounds are left at zero.
pub fn gradient(
    problem: &Problem,
    direct: &Direct,
    boxes: usize,
    job: &Job,
) -> Outcome<(Gradient, Vec<usize>)> {
    let n = problem.size();
    check_size("the gradients", boxes, 4 * n)?;
    let mut bounds = Derivatives { values: vec![0.0; 2 * n * boxes], errors: vec![0.0; 2 * n * boxes] };
    let tasks =
        bounds.values.chunks_mut(2 * n * TASK).zip(bounds.errors.chunks_mut(2 * n * TASK)).enumerate();
    let sums = parallel::map(tasks, |(task, (values, errors))| {
        let (mut sums, mut declined) = ([Square::default(); 2], Vec::new());
        for (number, (values, errors)) in
            (task * TASK..).zip(values.chunks_mut(2 * n).zip(errors.chunks_mut(2 * n)))
        {
            let row = problem.row_of(number, n);
            let Some(own) = direct.differentiate(|k| row.interval(k), true) else {
                declined.push(number);
                continue;
            };
            for (i, slopes) in own.found.slopes.iter().enumerate().take(n) {
                (values[2 * i], values[2 * i + 1]) = (slopes.lower, slopes.upper);
                for side in [2 * i, 2 * i + 1] {
                    errors[side] = own.doubt * own.sizes[i] + own.found.error * values[side].abs();
                }
                for (j, slope) in own.in_covariance[i].iter().enumerate().take(n) {
                    sums[0][i][j] += slope;
                    sums[1][i][j] += own.doubt * own.sizes[i] * own.sizes[j];
                }
            }
        }
        job.watch.check().map(|()| (sums, declined))
    })?;
    let total = |which: usize| -> Square {
        std::array::from_fn(|i| std::array::from_fn(|j| sums.iter().map(|own| own.0[which][i][j]).sum()))
    };
    let (values, errors) = (total(0), total(1));
    // In a precision it is minus the covariance, times the gradient in that, times the covariance again.
    let around = |inner: &Square, [i, j]: [usize; 2], size: fn(f64) -> f64| {
        let pairs = (0..n).flat_map(|a| (0..n).map(move |b| (a, b)));
        pairs.map(|(a, b)| size(direct.covariance(i, a) * inner[a][b] * direct.covariance(b, j))).sum::<f64>()
    };
    let entries = Vec::from_iter((0..n).flat_map(|i| (0..=i).map(move |j| [i, j])));
    let entry = |number: usize| match (problem.subject.role, entries[number]) {
        (Role::Covariance, [i, j]) => (values[i][j], errors[i][j]),
        (Role::Precision, at) => (around(&values, at, |x| -x), around(&errors, at, f64::abs)),
    };
    let mut collector = Collector::new(problem.subject.matrix, Runs::Exact, Errors::Aligned)?;
    collector.add_each(&entries, |_, number| entry(number).0, |number| entry(number).1);
    let gradient = Gradient { matrix: collector.finish(), bounds, likelihoods: None };
    Ok((gradient, sums.into_iter().flat_map(|own| own.1).collect()))
}
