//! Any covariance, by its entries. With S the roots of the stand-ins' precisions, only B = I + S K S is factored, so K
//! itself may be singular (Rasmussen and Williams, Gaussian Processes for Machine Learning, section 3.6).

use super::{inner, Approximation, Data, Direction, Gaussian, Prior, Score, StandIns};
use crate::failure::{check_room, check_size, Failure, Outcome};
use crate::interval::Interval;
use crate::model::{blocks, Matrix, Role};
use crate::numeric::normal::LOG_ROOT_2PI;
use crate::numeric::sum::Sum;
use crate::numeric::{dense, pivot};
use crate::watch::Watch;
use faer::{Mat, MatRef};
use std::borrow::Cow;

/// Up to this many coordinates, the matrix's derivatives in the parameters are computed once and kept for all
/// boxes. Beyond it they are made one at a time, when needed.
const KEPT_SLOPES: usize = 128;
/// The back end holds up to this many copies of the matrix.
const COPIES: f64 = 7.0;

/// S, and the Cholesky factor of B.
fn factor_with_stand_ins(
    covariance: MatRef<f64>,
    variances: &[f64],
    stand_ins: &StandIns,
    watch: &Watch,
) -> Outcome<(Vec<f64>, Mat<f64>)> {
    let n = variances.len();
    let roots: Vec<f64> = (0..n).map(|k| stand_ins.precisions[k].max(1e-30 / variances[k]).sqrt()).collect();
    let factor = dense::cholesky(
        Mat::from_fn(n, n, |i, j| f64::from(i == j) + roots[i] * covariance[(i, j)] * roots[j]),
        watch,
    )?;
    Ok((roots, factor))
}

/// The normal law of this `covariance` times the stand-ins, where no coordinate is observed.
pub fn approximate(
    covariance: MatRef<f64>,
    variances: &[f64],
    stand_ins: &StandIns,
    watch: &Watch,
) -> Outcome<Approximation> {
    let (n, (roots, factor)) =
        (variances.len(), factor_with_stand_ins(covariance, variances, stand_ins, watch)?);
    let inverse = dense::invert_lower(factor.as_ref(), watch)?;
    let scaled: Vec<f64> = (0..n).map(|k| stand_ins.shifts[k] / roots[k]).collect();
    let mut tilt = dense::times(inverse.transpose(), &dense::times(inverse.as_ref(), &scaled));
    tilt.iter_mut().zip(&roots).for_each(|(x, root)| *x *= root);
    // The diagonal b of the inverse of B is near 1 for a weak stand-in, so 1 - b is built up from its parts.
    let mut excess: Vec<f64> = (0..n).map(|k| roots[k] * roots[k] * variances[k]).collect();
    for j in 0..n {
        excess.iter_mut().zip(factor.col_as_slice(j)).skip(j + 1).for_each(|(excess, x)| *excess -= x * x);
    }
    let cavity = |k: usize| {
        let (below, own) = (inverse.get(k + 1.., k).squared_norm_l2(), inverse[(k, k)].powi(2));
        ((excess[k] * own - below) / ((own + below) * roots[k] * roots[k])).max(1e-14 * variances[k])
    };
    let mean = dense::times(covariance, &tilt);
    let log_ratio =
        -dense::log_diagonal(factor.as_ref()) - 0.5 * Sum::of(mean.iter().zip(&tilt).map(|(m, t)| m * t));
    Ok(Approximation { mean, cavities: (0..n).map(cavity).collect(), tilt, log_ratio })
}

/// The coordinates `indices` of a matrix. A precision must be taken whole.
pub struct Dense<'a> {
    covariance: Mat<f64>,
    role: Role,
    indices: &'a [usize],
    directions: &'a [Direction<'a>],
    /// Of each direction in turn, if they are kept.
    slopes: Vec<f64>,
    /// A variance under this share of the prior one is rounding.
    floor: f64,
    watch: &'a Watch,
}

impl<'a> Dense<'a> {
    pub fn new(
        (matrix, role): (&Matrix, Role),
        indices: &'a [usize],
        directions: &'a [Direction],
        watch: &'a Watch,
    ) -> Outcome<Self> {
        let n = indices.len();
        check_size("a dense copy of the matrix", n, n)?;
        check_room(COPIES * (n * n) as f64)?;
        let mut covariance = entries(matrix, indices, watch)?;
        if role == Role::Precision {
            covariance = dense::inverse_from_factor(dense::cholesky(covariance, watch)?.as_ref(), watch)?;
        }
        let floor = pivot::floor(n) + matrix.rounding();
        let mut own = Self { covariance, role, indices, directions, slopes: Vec::new(), floor, watch };
        if n <= KEPT_SLOPES {
            own.slopes = (0..directions.len()).map(|j| own.slope(j)).collect::<Outcome<Vec<_>>>()?.concat();
        }
        Ok(own)
    }

    /// The derivative of the covariance along a direction, by columns.
    fn slope(&self, number: usize) -> Outcome<Vec<f64>> {
        let (direction, watch) = (&self.directions[number], self.watch);
        let mut slope = entries(&direction.sides[0], self.indices, watch)?;
        let (behind, scale) = (entries(&direction.sides[1], self.indices, watch)?, direction.width().recip());
        faer::zip!(&mut slope, &behind)
            .for_each(|faer::unzip!(ahead, behind)| *ahead = scale * (*ahead - *behind));
        if self.role == Role::Precision {
            let (covariance, half) =
                (self.covariance.as_ref(), dense::product(slope.as_ref(), self.covariance.as_ref(), watch)?);
            slope.fill(0.0);
            dense::add_product(slope.as_mut(), -1.0, covariance, half.as_ref(), watch)?;
        }
        Ok((0..slope.ncols()).flat_map(|j| slope.col_as_slice(j)).copied().collect())
    }
}

fn entries(matrix: &Matrix, indices: &[usize], watch: &Watch) -> Outcome<Mat<f64>> {
    let Some(kernel) = matrix.kernel() else { return matrix.block(indices, indices, watch) };
    let mut block = blocks::signal(kernel, indices, watch)?;
    indices.iter().enumerate().for_each(|(i, &k)| block[(i, i)] += kernel.noise(k));
    dense::mirror(block.as_mut(), watch).map(|()| block)
}

/// The law of the bounded coordinates given the observed ones.
struct Given<'a> {
    prior: &'a Dense<'a>,
    intervals: &'a [Interval],
    observed: Vec<usize>,
    bounded: Vec<usize>,
    /// The Cholesky factor L of the observed values' covariance, L^-1 times their covariance with the bounded
    /// coordinates, and L^-1 times the values.
    factor: Mat<f64>,
    cross: Mat<f64>,
    white: Mat<f64>,
    log_density: f64,
    means: Vec<f64>,
    covariance: Mat<f64>,
    variances: Vec<f64>,
}

impl Prior for Dense<'_> {
    fn given<'a>(&'a self, intervals: &'a [Interval]) -> Outcome<Box<dyn Gaussian + 'a>> {
        let (whole, watch) = (&self.covariance, self.watch);
        let (observed, bounded): (Vec<usize>, Vec<usize>) = (0..intervals.len())
            .filter(|&k| !intervals[k].is_free())
            .partition(|&k| intervals[k].is_observed());
        let block = |rows: &[usize], columns: &[usize]| {
            Mat::from_fn(rows.len(), columns.len(), |i, j| whole[(rows[i], columns[j])])
        };
        let factor =
            dense::cholesky(block(&observed, &observed), watch).map_err(|failure| match failure {
                Failure::NotPositive { .. } => Failure::Singular,
                other => other,
            })?;
        if observed.iter().enumerate().any(|(i, &k)| factor[(i, i)].powi(2) <= self.floor * whole[(k, k)]) {
            return Err(Failure::Singular);
        }
        let (mut cross, mut covariance) = (block(&observed, &bounded), block(&bounded, &bounded));
        let mut white = Mat::from_fn(observed.len(), 1, |i, _| intervals[observed[i]].lower);
        dense::solve_lower(factor.as_ref(), cross.as_mut(), watch)?;
        dense::solve_lower(factor.as_ref(), white.as_mut(), watch)?;
        dense::add_gram(covariance.as_mut(), -1.0, cross.as_ref(), watch)?;
        let variances =
            bounded.iter().enumerate().map(|(i, &k)| covariance[(i, i)].max(self.floor * whole[(k, k)]));
        let log_density = -0.5 * inner(white.col_as_slice(0), white.col_as_slice(0))
            - dense::log_diagonal(factor.as_ref())
            - observed.len() as f64 * LOG_ROOT_2PI;
        let (variances, means) =
            (variances.collect(), dense::times(cross.transpose(), white.col_as_slice(0)));
        let prior = self;
        Ok(Box::new(Given {
            prior,
            intervals,
            observed,
            bounded,
            factor,
            cross,
            white,
            log_density,
            means,
            covariance,
            variances,
        }))
    }
}

impl Gaussian for Given<'_> {
    fn approximate(&mut self, stand_ins: &StandIns) -> Outcome<Approximation> {
        let mut all = Approximation {
            log_ratio: self.log_density,
            ..Approximation::of_prior(vec![1.0; self.intervals.len()])
        };
        self.observed.iter().for_each(|&k| all.mean[k] = self.intervals[k].lower);
        if self.bounded.is_empty() {
            return Ok(all);
        }
        let centred = self.bounded.iter().zip(&self.means).map(|(&k, mean)| {
            (stand_ins.precisions[k], stand_ins.shifts[k] - stand_ins.precisions[k] * mean)
        });
        let (precisions, shifts) = centred.unzip();
        let fit = approximate(
            self.covariance.as_ref(),
            &self.variances,
            &StandIns { precisions, shifts },
            self.prior.watch,
        )?;
        for (i, &k) in self.bounded.iter().enumerate() {
            (all.mean[k], all.tilt[k], all.cavities[k]) =
                (self.means[i] + fit.mean[i], fit.tilt[i], fit.cavities[i]);
        }
        all.log_ratio += fit.log_ratio;
        Ok(all)
    }

    fn settle(&mut self, _: &StandIns, fit: &mut Approximation) -> Outcome<Vec<f64>> {
        let taken =
            dense::times(self.cross.as_ref(), &Vec::from_iter(self.bounded.iter().map(|&k| fit.tilt[k])));
        let mut left = Mat::from_fn(taken.len(), 1, |i, _| self.white[(i, 0)] - taken[i]);
        dense::solve_transposed(self.factor.as_ref(), left.as_mut(), self.prior.watch)?;
        let mut pulls = fit.tilt.clone();
        self.observed.iter().zip(left.col_as_slice(0)).for_each(|(&k, &pull)| pulls[k] = pull);
        if self.observed.len() + self.bounded.len() < pulls.len() {
            let means = dense::times(self.prior.covariance.as_ref(), &pulls);
            (0..pulls.len()).filter(|&k| self.intervals[k].is_free()).for_each(|k| fit.mean[k] = means[k]);
        }
        Ok(pulls)
    }

    fn add_score(
        &self,
        Data { stand_ins, pulls, .. }: Data,
        shifts: Option<MatRef<f64>>,
        score: &mut Score,
    ) -> Outcome<()> {
        let (Dense { covariance, watch, .. }, n) = (self.prior, pulls.len());
        // W = S B^-1 S, where an observed value has 1 in S and nothing from I.
        let is_observed = |k: usize| self.intervals[k].is_observed();
        let roots =
            Vec::from_iter((0..n).map(|k| if is_observed(k) { 1.0 } else { stand_ins.precisions[k].sqrt() }));
        let b = |i: usize, j: usize| {
            f64::from(i == j && !is_observed(i)) + roots[i] * covariance[(i, j)] * roots[j]
        };
        let factor = match self.observed.len() == n {
            true => Cow::Borrowed(&self.factor),
            false => Cow::Owned(dense::cholesky(Mat::from_fn(n, n, b), watch)?),
        };
        let mut w = dense::inverse_from_factor(Mat::as_ref(&factor), watch)?;
        (0..n).for_each(|j| {
            w.col_as_slice_mut(j).iter_mut().zip(&roots).for_each(|(x, root)| *x *= root * roots[j])
        });
        let in_entries = (0..n)
            .flat_map(|j| w.col_as_slice(j).iter().zip(pulls).map(move |(w, a)| 0.5 * (a * pulls[j] - w)));
        let (in_entries, mut moved, mut totals) =
            (Vec::from_iter(in_entries), Vec::new(), score.gradient.iter_mut());
        let mut add = |slopes: &[f64]| {
            let table =
                |rows: usize| MatRef::from_column_major_slice(slopes, rows, slopes.len() / rows).transpose();
            dense::times(table(n * n), &in_entries)
                .into_iter()
                .zip(&mut totals)
                .for_each(|(own, total)| *total += own);
            if shifts.is_some() {
                moved.extend(dense::times(table(n), pulls).chunks(n).map(<[f64]>::to_vec));
            }
        };
        if self.prior.slopes.is_empty() {
            (0..self.prior.directions.len())
                .try_for_each(|number| self.prior.slope(number).map(|slope| add(&slope)))?;
        } else {
            add(&self.prior.slopes);
        }
        shifts.map_or(Ok(()), |shifts| {
            score.add_information(shifts, &moved, |columns| dense::product(w.as_ref(), columns, watch), watch)
        })
    }
}
