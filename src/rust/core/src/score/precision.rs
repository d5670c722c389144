//! The gradient in the precision of a chain, in O(N).
//!
//! With S the covariance, and m and C the mean and the covariance given the box, twice the gradient is `S - C - m m'`.
//! The first two fade away from the diagonal, and the recursion gives sixteen columns of S at a time.

use super::band::{add_band_product, faded_share, Banded, Columns};
use super::{Collector, Derivatives, Errors};
use crate::failure::Outcome;
use crate::model::Matrix;
use crate::numeric::lanes::{Lanes, LANES};
use crate::numeric::small::*;
use crate::structure::recursion::Step;
use crate::vectorised;
use crate::watch::Watch;

pub struct Precision<'a> {
    pub matrix: &'a Matrix<'a>,
    /// The coordinate at each place, and its step.
    pub order: &'a [usize],
    pub steps: &'a [Step<2>],
    pub watch: &'a Watch,
}

impl Precision<'_> {
    /// `relative` is the relative error of the moments, beyond what the runs show.
    pub fn gradient(&self, Banded { band, runs, moments }: &Banded, relative: f64) -> Outcome<Derivatives> {
        let (n, is_spec) = (self.order.len(), self.matrix.kernel().is_some());
        let (mut collector, extents) =
            (Collector::new(self.matrix, *runs, Errors::InSquares)?, band.extents());
        let (links, widest) = (self.links(), self.matrix.bandwidth(self.order));
        let size = |k: usize| {
            let given_box = moments[0].covariances[band.span(k)].last().unwrap_or(&0.0);
            (links[k].0 + given_box + moments[0].means[k].powi(2)).sqrt()
        };
        let sizes = Vec::from_iter((0..n).map(size));
        let (mut unit, mut prior) = (Columns::default(), Columns::default());
        let mut given_box = Vec::from_iter(moments.iter().map(|_| Columns::default()));
        vectorised!({
            for first in (0..n).step_by(LANES) {
                self.watch.check()?;
                unit.reset(first..n.min(first + LANES));
                unit.rows.iter_mut().enumerate().for_each(|(lane, row)| row[lane] = 1.0);
                for (columns, moments) in given_box.iter_mut().zip(moments) {
                    columns.reset(extents[first].start..extents[unit.end() - 1].end);
                    add_band_product(band, &moments.covariances, &unit, columns);
                }
                self.covariances(first, &links, &mut prior);
                let end =
                    widest.map_or(prior.end().max(given_box[0].end()), |widest| n.min(unit.end() + widest));
                let doubts = Lanes::padded(&sizes[first..]) * relative;
                collector.add_columns(
                    self.order,
                    (first, first..end),
                    #[inline(always)]
                    |run, k| {
                        let means = &moments[run].means;
                        let outer =
                            if is_spec { Lanes::ZERO } else { Lanes::padded(&means[first..]) * means[k] };
                        (prior.row(k) - given_box[run].row(k) - outer) * 0.5
                    },
                    #[inline(always)]
                    |k| doubts * sizes[k],
                );
            }
            Ok(())
        })?;
        collector.add_outer(self.order, moments.iter().map(|own| &own.means[..]), -0.5, self.watch)?;
        Ok(collector.finish())
    }

    /// For each place: its variance, and its covariance with the state that it leaves.
    fn links(&self) -> Vec<(f64, Vector<2>)> {
        let mut state = diagonal(0.0);
        let link = |step: &Step<2>| {
            let (before, drift, noise) = (apply(state, step.c), step.drift(), step.sd * step.sd);
            state = plus_outer(sandwich(drift, state), noise, step.g, step.g);
            (dot(step.c, before) + noise, plus(apply(drift, before), noise, step.g))
        };
        self.steps.iter().map(link).collect()
    }

    /// Sixteen columns of S from the `first`, on and below the diagonal, until they have faded.
    #[inline(always)]
    fn covariances(&self, first: usize, links: &[(f64, Vector<2>)], columns: &mut Columns) {
        let (faded, mut state, mut peak) = (faded_share(self.matrix), [Lanes::ZERO; 2], Lanes::ZERO);
        columns.reset(first..first);
        for (lane, (step, (variance, link))) in self.steps[first..].iter().zip(&links[first..]).enumerate() {
            let ([u, v], drift) = (state, step.drift());
            let mut row = u.fma(step.c[0], v * step.c[1]);
            state = [u.fma(drift[0][0], v * drift[0][1]), u.fma(drift[1][0], v * drift[1][1])];
            if lane < LANES {
                (row[lane], state[0][lane], state[1][lane]) = (*variance, link[0], link[1]);
            }
            columns.rows.push(row);
            let size = state[0].abs().max(state[1].abs());
            peak = peak.max(size);
            if lane >= LANES && !(peak * faded).any_below(size) {
                break;
            }
        }
    }
}
