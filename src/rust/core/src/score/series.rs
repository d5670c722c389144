//! The gradient in the covariance of a series, in O(N).
//!
//! With m and C the mean and the covariance given the box, twice the gradient is `a a' + H`, where `a = Q m` and
//! `H = Q C Q - Q`. Both Q and C fade away from the diagonal, so H is a band, and the series' own filter gives sixteen of
//! its columns at a time. The first term does not fade, and is left to the kernel.

use super::band::{add_band_product, faded_share, Banded, Columns, Moments};
use super::{Collector, Derivatives, Errors};
use crate::failure::{check_room, Outcome};
use crate::model::Matrix;
use crate::numeric::lanes::{Lanes, LANES};
use crate::watch::Watch;
use crate::{lanes, vectorised};

/// A state for each of sixteen paths, and room for another.
pub type State = (Vec<Lanes>, Vec<Lanes>);

/// The inverse of the covariance's Cholesky factor, one place at a time.
pub trait Filter {
    /// The numbers in the state.
    fn size(&self) -> usize;

    /// The sd of a place's innovation, or zero if the place is left out.
    fn sd(&self, k: usize) -> f64;

    /// Takes in a value, and gives its standard innovation.
    fn forward(&self, k: usize, x: Lanes, state: &mut State) -> Lanes;

    /// The transpose, which runs from the last place.
    fn backward(&self, k: usize, innovation: Lanes, state: &mut State) -> Lanes;
}

pub struct Series<'a, F> {
    pub matrix: &'a Matrix<'a>,
    /// The coordinate at each place.
    pub order: &'a [usize],
    pub filter: &'a F,
    pub watch: &'a Watch,
}

impl<F: Filter> Series<'_, F> {
    /// `relative` is the relative error of the law, beyond what the runs show. Also gives, for each place, the size of
    /// the terms of its derivative in the mean.
    pub fn gradient(
        &self,
        Banded { band, runs, moments }: &Banded,
        relative: f64,
    ) -> Outcome<(Derivatives, Vec<f64>)> {
        let (n, is_spec) = (self.order.len(), self.matrix.kernel().is_some());
        check_room(((2 * moments.len() + 6) * n) as f64)?;
        let (mut collector, extents) =
            (Collector::new(self.matrix, *runs, Errors::InSquares)?, band.extents());
        let (pulls, widest) = (self.pulls_at_means(moments)?, self.matrix.bandwidth(self.order));
        let (mut state, mut sizes) = (State::default(), vec![0.0; n]);
        let (mut precision, mut curvatures) =
            (Columns::default(), Vec::from_iter(moments.iter().map(|_| Columns::default())));
        vectorised!({
            for first in (0..n).step_by(LANES).rev() {
                self.watch.check()?;
                // The columns of the identity are scaled like the coordinates, which keeps the states near 1.
                let own = first..n.min(first + LANES);
                let sds = lanes!(i => if first + i < n { self.filter.sd(first + i) } else { 0.0 });
                let scale = Lanes::ZERO.below(sds, sds.recip(), 0.0);
                precision.reset(own.clone());
                own.clone().for_each(|k| precision.rows[k - first][k - first] = sds[k - first]);
                self.apply_precision(&mut precision, 0, &mut state);
                for (curvature, moments) in curvatures.iter_mut().zip(moments) {
                    curvature.reset(extents[precision.first].start..extents[precision.end() - 1].end);
                    add_band_product(band, &moments.covariances, &precision, curvature);
                    own.clone()
                        .for_each(|k| curvature.rows[k - curvature.first][k - first] -= sds[k - first]);
                    self.apply_precision(curvature, first, &mut state);
                }
                for (lane, k) in own.enumerate() {
                    let diagonal = precision.row(k)[lane] + curvatures[0].row(k)[lane].abs();
                    sizes[k] = (diagonal * scale[lane] + pulls[0][k].powi(2)).sqrt();
                }
                let end = match widest {
                    Some(widest) => n.min(first + LANES + widest),
                    None => curvatures.iter().map(Columns::end).fold(first, usize::max),
                };
                let doubts = Lanes::padded(&sizes[first..]) * relative;
                collector.add_columns(
                    self.order,
                    (first, first..end),
                    #[inline(always)]
                    |run, k| {
                        let outer = if is_spec {
                            Lanes::ZERO
                        } else {
                            Lanes::padded(&pulls[run][first..]) * pulls[run][k]
                        };
                        curvatures[run].row(k).fma(scale, outer) * 0.5
                    },
                    #[inline(always)]
                    |k| doubts * sizes[k],
                );
            }
            Ok(())
        })?;
        collector.add_outer(self.order, pulls.iter().map(Vec::as_slice), 0.5, self.watch)?;
        Ok((collector.finish(), sizes))
    }

    /// `Q m` for each run.
    fn pulls_at_means(&self, moments: &[Moments]) -> Outcome<Vec<Vec<f64>>> {
        let n = self.order.len();
        let mut all = Vec::from_iter(moments.iter().map(|own| own.means.clone()));
        let mut state = State::default();
        vectorised!({
            for is_forward in [true, false] {
                self.clear(&mut state);
                for k in (0..n).map(|step| if is_forward { step } else { n - 1 - step }) {
                    self.watch.check()?;
                    let mut x = Lanes::ZERO;
                    all.iter().enumerate().for_each(|(run, own)| x[run] = own[k]);
                    x = if is_forward {
                        self.filter.forward(k, x, &mut state)
                    } else {
                        self.filter.backward(k, x, &mut state)
                    };
                    all.iter_mut().enumerate().for_each(|(run, own)| own[k] = x[run]);
                }
            }
            Ok(all)
        })
    }

    #[inline(always)]
    fn clear(&self, state: &mut State) {
        for part in [&mut state.0, &mut state.1] {
            part.clear();
            part.resize(self.filter.size(), Lanes::ZERO);
        }
    }

    /// Multiplies the columns by Q, in place. The filter runs on past their rows until its state has faded. Rows before
    /// `least` are not wanted, and are left unfinished.
    #[inline(always)]
    fn apply_precision(&self, x: &mut Columns, least: usize, state: &mut State) {
        let (faded, mut peak) = (faded_share(self.matrix), Lanes::ZERO);
        self.clear(state);
        for (k, row) in (x.first..).zip(&mut x.rows) {
            *row = self.filter.forward(k, *row, state);
            peak = peak.max(magnitude(state));
        }
        while x.end() < self.order.len() && (peak * faded).any_below(magnitude(state)) {
            x.rows.push(self.filter.forward(x.end(), Lanes::ZERO, state));
        }
        self.clear(state);
        peak = Lanes::ZERO;
        for k in (x.first.max(least)..x.end()).rev() {
            x.rows[k - x.first] = self.filter.backward(k, x.rows[k - x.first], state);
            peak = peak.max(magnitude(state));
        }
        let length = x.rows.len();
        while x.first > least && (peak * faded).any_below(magnitude(state)) {
            x.first -= 1;
            x.rows.push(self.filter.backward(x.first, Lanes::ZERO, state));
        }
        x.rows[length..].reverse();
        let added = x.rows.len() - length;
        x.rows.rotate_right(added);
    }
}

#[inline(always)]
fn magnitude(state: &State) -> Lanes {
    let mut largest = Lanes::ZERO;
    for number in &state.0 {
        largest = largest.max(number.abs());
    }
    largest
}
