//! A sparse precision Q, by complete sparse Cholesky factors of it and of its unobserved block plus the stand-ins.

use super::{by_columns, inner, Approximation, Data, Direction, Gaussian, Prior, Score, StandIns};
use crate::failure::Outcome;
use crate::interval::Interval;
use crate::linalg::incomplete::Incomplete;
use crate::linalg::triangle::Triangle;
use crate::model::Matrix;
use crate::numeric::normal::LOG_ROOT_2PI;
use crate::numeric::sparse::Sparse;
use crate::watch::Watch;
use faer::MatRef;

pub struct Precision<'a> {
    /// It stores every entry that some direction changes.
    matrix: Sparse,
    whole: Factor,
    slopes: Vec<Sparse>,
    watch: &'a Watch,
}

/// The factor of the rows and columns `order`.
struct Factor {
    triangle: Triangle,
    order: Vec<usize>,
}

impl Factor {
    /// The result is zero outside those rows.
    fn solve(&self, right: &[f64]) -> Vec<f64> {
        let (solved, mut all) =
            (self.triangle.solve(self.order.iter().map(|&k| right[k]).collect()), vec![0.0; right.len()]);
        self.order.iter().zip(solved).for_each(|(&k, x)| all[k] = x);
        all
    }

    /// For each of the matrices, the trace of its block times the inverse of this one.
    fn traces(&self, matrices: &[Sparse], watch: &Watch) -> Outcome<Vec<f64>> {
        let inverse = self.triangle.covariance_on_pattern(watch)?.0;
        let trace = |matrix: &Sparse| {
            let block = matrix.select(&self.order);
            let column =
                |j: usize| block.column(j).map(|(i, x)| x * inverse.entry(i.min(j), i.max(j))).sum::<f64>();
            (0..block.size()).map(column).sum()
        };
        Ok(matrices.iter().map(trace).collect())
    }
}

impl<'a> Precision<'a> {
    /// The matrix, and those of the directions, must be sparse by their kind.
    pub fn new(matrix: &Matrix, directions: &[Direction], watch: &'a Watch) -> Outcome<Self> {
        let all = &Vec::from_iter(0..matrix.size());
        let slopes = Vec::from_iter(directions.iter().map(|direction| {
            let mut slope =
                direction.sides[0].sparse_block(all).plus(-1.0, &direction.sides[1].sparse_block(all));
            slope.values.iter_mut().for_each(|x| *x /= direction.width());
            slope
        }));
        let matrix = slopes.iter().fold(matrix.sparse_block(all), |matrix, slope| matrix.plus(0.0, slope));
        let (triangle, order) = Triangle::of_block(&matrix, all, watch)?;
        Ok(Self { matrix, whole: Factor { triangle, order }, slopes, watch })
    }
}

struct Given<'a> {
    prior: &'a Precision<'a>,
    /// The observed values, and zero elsewhere. Then minus Q times that.
    values: Vec<f64>,
    shifts: Vec<f64>,
    /// The unobserved block's factor: alone, and with the stand-ins.
    alone: Incomplete,
    hidden: Factor,
}

impl Prior for Precision<'_> {
    fn given<'a>(&'a self, intervals: &'a [Interval]) -> Outcome<Box<dyn Gaussian + 'a>> {
        let unobserved = Vec::from_iter((0..intervals.len()).filter(|&k| !intervals[k].is_observed()));
        let (triangle, order) = match unobserved.len() == intervals.len() {
            true => (self.whole.triangle.clone(), self.whole.order.clone()),
            false => Triangle::of_block(&self.matrix, &unobserved, self.watch)?,
        };
        let values =
            Vec::from_iter(intervals.iter().map(|own| if own.is_observed() { own.lower } else { 0.0 }));
        let shifts = self.matrix.gather(&values).into_iter().map(|x| -x).collect();
        let alone = Incomplete::new(triangle.clone())?;
        Ok(Box::new(Given { prior: self, values, shifts, alone, hidden: Factor { triangle, order } }))
    }
}

impl Gaussian for Given<'_> {
    fn approximate(&mut self, StandIns { precisions, shifts }: &StandIns) -> Outcome<Approximation> {
        let (Precision { matrix, whole, watch, .. }, n) = (self.prior, self.values.len());
        // The pattern holds all the fill, so this factor is complete.
        self.hidden.triangle = self
            .alone
            .with_diagonal(&Vec::from_iter(self.hidden.order.iter().map(|&k| precisions[k])), watch)?;
        let mut fit = Approximation::of_prior(vec![1.0; n]);
        fit.mean = self.hidden.solve(&Vec::from_iter(shifts.iter().zip(&self.shifts).map(|(a, b)| a + b)));
        fit.mean.iter_mut().zip(&self.values).for_each(|(mean, value)| *mean += value);
        let pulls = matrix.gather(&fit.mean);
        for (&k, variance) in self.hidden.order.iter().zip(self.hidden.triangle.variances(watch)?) {
            (fit.tilt[k], fit.cavities[k]) =
                (pulls[k], variance / (1.0 - precisions[k] * variance).max(1e-14));
        }
        fit.log_ratio = self.hidden.triangle.log_volume()
            - whole.triangle.log_volume()
            - 0.5 * inner(&fit.mean, &pulls)
            - (n - self.hidden.order.len()) as f64 * LOG_ROOT_2PI;
        Ok(fit)
    }

    fn settle(&mut self, _: &StandIns, fit: &mut Approximation) -> Outcome<Vec<f64>> {
        Ok(self.prior.matrix.gather(&fit.mean))
    }

    /// The derivative in Q is half the prior covariance less the second moment.
    fn add_score(
        &self,
        Data { fit, .. }: Data,
        shifts: Option<MatRef<f64>>,
        score: &mut Score,
    ) -> Outcome<()> {
        let Precision { matrix, whole, slopes, watch } = self.prior;
        let mut moved = Vec::new();
        if !slopes.is_empty() {
            let (before, after) = (whole.traces(slopes, watch)?, self.hidden.traces(slopes, watch)?);
            for (number, slope) in slopes.iter().enumerate() {
                let image = slope.gather(&fit.mean);
                score.gradient[number] += 0.5 * (before[number] - after[number] - inner(&fit.mean, &image));
                moved.push(whole.solve(&image).into_iter().map(|x| -x).collect());
            }
        }
        let solve = |column: Vec<f64>| {
            let hidden = self.hidden.solve(&matrix.gather(&column));
            watch
                .check()
                .map(|()| matrix.gather(&Vec::from_iter(column.iter().zip(hidden).map(|(x, y)| x - y))))
        };
        shifts.map_or(Ok(()), |shifts| {
            score.add_information(shifts, &moved, |columns| by_columns(columns, solve), watch)
        })
    }
}
