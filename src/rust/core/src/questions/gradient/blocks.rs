//! The gradient in a sparse covariance of independent blocks, each as a problem of its own.

use super::Found;
use crate::estimate::Job;
use crate::failure::Outcome;
use crate::model::{Matrix, Role};
use crate::numeric::parallel;
use crate::numeric::sparse::Sparse;
use crate::plan::Subject;
use crate::questions::problem::Problem;
use crate::score::Derivatives;

pub fn gradient(sparse: &Sparse, problem: &Problem, job: &Job) -> Outcome<Found> {
    let (parts, n) = (&problem.subject.structure.parts, problem.size());
    let mut members = Vec::from_iter(parts.iter().map(|part| part.indices.clone()));
    let mut place = vec![(0, 0); n];
    for (part, members) in members.iter_mut().enumerate() {
        members.sort_unstable();
        members.iter().enumerate().for_each(|(own, &k)| place[k] = (part, own));
    }
    let (place, is_within) = (&place, |i: usize, j: usize| place[i].0 == place[j].0);
    let gradients = parallel::map(&members, |members| {
        let column = |&j: &usize| {
            sparse.column(j).filter(move |own| is_within(own.0, j)).map(|(i, value)| (place[i].1, value))
        };
        let (matrix, role) =
            (&Matrix::Sparse(Sparse::from_columns(members.iter().map(column))), Role::Covariance);
        let structure = &Subject::analyse(matrix, role, &job.settings, job.watch)?;
        let (lower, upper): (Vec<f64>, Vec<f64>) =
            members.iter().map(|&k| problem.interval(k)).map(|own| (own.lower, own.upper)).unzip();
        let subject = Subject { matrix, role, structure, noise: &[] };
        Problem { subject, lower: &lower, upper: &upper, mean: &[0.0] }.gradient(1, job)
    })?;
    let side = |k: usize, side: usize| {
        let own = &gradients[place[k].0].bounds;
        (own.values[2 * place[k].1 + side], own.errors[2 * place[k].1 + side])
    };
    let in_shift = |k: usize| (side(k, 0).0 + side(k, 1).0, side(k, 0).1 + side(k, 1).1);
    let mut next = vec![0; parts.len()];
    let entries = (0..n).flat_map(|j| sparse.column(j).map(move |own| (own.0, j))).map(|(i, j)| {
        if is_within(i, j) {
            let (own, next) = (&gradients[place[j].0].matrix, &mut next[place[j].0]);
            *next += 1;
            return (own.values[*next - 1], own.errors[*next - 1]);
        }
        // A stored zero between two blocks.
        let ((a, a_error), (b, b_error)) = (in_shift(i), in_shift(j));
        (0.5 * a * b, 0.5 * (a.abs() * b_error + (b.abs() + b_error) * a_error))
    });
    let [matrix, bounds] = [entries.unzip(), (0..2 * n).map(|own| side(own / 2, own % 2)).unzip()]
        .map(|(values, errors)| Derivatives { values, errors });
    Ok(Found { matrix, bounds, estimate: None })
}
