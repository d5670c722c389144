//! Log densities of many points under one matrix: one Cholesky factor, and sixteen points to a substitution.

use super::problem::Problem;
use crate::estimate::Job;
use crate::failure::{Failure, Outcome};
use crate::model::Role;
use crate::numeric::gamma::log_rise;
use crate::numeric::lanes::{Lanes, LANES};
use crate::numeric::normal::LOG_ROOT_2PI;
use crate::numeric::{dense, pivot, recycled};
use crate::{lanes, vectorised};

pub const PATH: &str = "density";
pub const REASON: &str = "Every value is observed, so one factorisation serves all rows.";

/// A matrix that magnifies rounding to more than this is left to the plan, whose bound is sharper.
const ROUGHEST: f64 = 1e-9;

pub struct Densities {
    role: Role,
    /// Row after row, each ending on the diagonal: the factor of a covariance with that entry inverted, or the
    /// transposed factor of a precision with its coordinates in reverse.
    triangle: Vec<f64>,
    df: Option<f64>,
    constant: f64,
    rounding: f64,
}

impl Densities {
    pub fn new(problem: &Problem, df: Option<f64>, job: &Job) -> Outcome<Option<Self>> {
        let (n, matrix, role) = (problem.size(), problem.subject.matrix, problem.subject.role);
        let factor = match dense::cholesky(matrix.to_dense(job.watch)?, job.watch) {
            Err(Failure::NotPositive { .. }) => return Ok(None),
            factor => factor?,
        };
        let inverse = dense::invert_lower(factor.as_ref(), job.watch)?;
        let inflation: f64 = (0..n).map(|k| matrix.entry(k, k) * inverse.col(k).squared_norm_l2()).sum();
        let entry = |i: usize, j: usize| match role {
            Role::Covariance if i == j => factor[(i, i)].recip(),
            Role::Covariance => -factor[(i, j)],
            Role::Precision => factor[(n - 1 - j, n - 1 - i)],
        };
        let triangle = (0..n).flat_map(|i| (0..=i).map(move |j| entry(i, j))).collect();
        let log_volume =
            dense::log_diagonal(factor.as_ref()) * if role == Role::Precision { -1.0 } else { 1.0 };
        let constant =
            df.map_or(0.0, |df| log_rise(0.5 * df, 0.5 * n as f64)) - log_volume - n as f64 * LOG_ROOT_2PI;
        let rounding = (pivot::ROUNDING + matrix.rounding()) * inflation;
        Ok((rounding < ROUGHEST).then_some(Self { role, triangle, df, constant, rounding }))
    }

    /// The rows from `first` on. `strides` are the steps between the values of two rows and of two coordinates.
    pub fn fill(
        &self,
        problem: &Problem,
        strides: [usize; 2],
        first: usize,
        [logs, errors]: [&mut [f64]; 2],
        job: &Job,
    ) -> Outcome<()> {
        let (n, is_precision) = (problem.size(), self.role == Role::Precision);
        let mut x = vec![Lanes::ZERO; n];
        for (batch, (logs, errors)) in logs.chunks_mut(LANES).zip(errors.chunks_mut(LANES)).enumerate() {
            job.watch.check()?;
            for (place, x) in x.iter_mut().enumerate() {
                let k = if is_precision { n - 1 - place } else { place };
                let gather = |all: &[f64], [down, across]: [usize; 2]| match all.len() > n {
                    true => {
                        lanes!(i => all[(first + batch * LANES + i.min(logs.len() - 1)) * down + k * across])
                    }
                    false => Lanes::from(recycled(all, k)),
                };
                *x = gather(problem.lower, strides) - gather(problem.mean, [n, 1]);
            }
            let squares = vectorised!({
                let (mut squares, mut rest) = (Lanes::ZERO, &self.triangle[..]);
                for i in 0..n {
                    let mut sum = if is_precision { x[i] * rest[i] } else { x[i] };
                    for (earlier, &entry) in x[..i].iter().zip(rest) {
                        sum = earlier.fma(entry, sum);
                    }
                    if !is_precision {
                        sum = sum * rest[i];
                        x[i] = sum;
                    }
                    (squares, rest) = (sum.fma(sum, squares), &rest[i + 1..]);
                }
                squares.min(f64::INFINITY)
            });
            let (fall, pull) = match self.df {
                None => (squares * 0.5, squares),
                Some(df) => {
                    let total = df + n as f64;
                    (
                        lanes!(i => 0.5 * total * (squares[i] / df).ln_1p()),
                        (squares * total / (squares + df)).min(total),
                    )
                }
            };
            for (lane, (log, error)) in logs.iter_mut().zip(errors).enumerate() {
                *log = self.constant - fall[lane];
                *error = self.rounding * (1.0 + pull[lane])
                    + 8.0 * f64::EPSILON * (self.constant.abs() + fall[lane]);
            }
        }
        Ok(())
    }
}
