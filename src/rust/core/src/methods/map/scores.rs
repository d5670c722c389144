//! The terms of Fisher's identity on a map.
//!
//! In the signal's parameters, the score is that of the nodes under Vecchia's approximation. A column u of the factor adds
//! `du_last / u_last - (u' x) (du' x)`. The noise is no part of that approximation. The derivative in a site's noise is
//! half the mean of the second derivative of its likelihood in its mean, over that likelihood.

use super::control::{on_innovations, Regressions};
use super::proposal::{Batch, BATCH};
use crate::failure::Outcome;
use crate::gaussian::map::field::{Field, Fit};
use crate::linalg::probes::{combine, combine_each, distribute, walk};
use crate::linalg::vecchia::FactorSlopes;
use crate::numeric::lanes::Lanes;
use crate::numeric::sparse::dot;
use crate::vectorised;
use crate::watch::Watch;

pub struct Scores<'a> {
    field: &'a Field<'a>,
    pub slopes: &'a FactorSlopes,
    /// At the fit's means: each column's innovation, and for each parameter its `du_last / u_last` and its `du' x`.
    innovations: Vec<f64>,
    terms: Vec<[f64; 2]>,
    /// Of each pinned node: the precision times the means, and the precision's diagonal.
    pub pulls: Vec<f64>,
    pub precisions: Vec<f64>,
}

/// What the fitted Gaussian says of the gradient. It needs no weights, and its change with the neighbours shows their bias.
pub struct Outline {
    /// For each of the signal's parameters, the parts of its derivative: each tile's, and then each pinned node's.
    pub parts: Vec<Vec<f64>>,
    /// For each pinned node and then each site: its pull, and the precision that it keeps given all else.
    pub sites: Vec<[f64; 2]>,
}

impl<'a> Scores<'a> {
    /// `None` unless the field has derivatives.
    pub fn new(field: &'a Field, fit: &Fit) -> Option<Self> {
        let (slopes, whole, known) = (field.slopes.as_ref()?, field.whole(), field.layout.pinned.len());
        let x = Vec::from_iter(
            field.layout.pinned.iter().map(|pinned| pinned.1).chain(fit.means.iter().copied()),
        );
        let innovations = whole.0.gather(&x);
        let terms = (0..whole.size()).flat_map(|k| {
            let (x, span, rows) = (&x, whole.0.span(k), whole.0.entries(k).0);
            (0..slopes.parameters.len()).map(move |place| {
                let column = slopes.of(&span, place);
                [column[column.len() - 1] / whole.diagonal(k), dot((rows, column), x)]
            })
        });
        let terms = terms.collect();
        let [mut pulls, mut precisions] = if known > 0 {
            [whole.0.scatter(&innovations), whole.precision_diagonal()]
        } else {
            Default::default()
        };
        pulls.truncate(known);
        precisions.truncate(known);
        Some(Self { field, slopes, innovations, terms, pulls, precisions })
    }

    pub fn count(&self) -> usize {
        self.slopes.parameters.len()
    }

    /// The score of a pinned node's column, which no draw moves.
    pub fn of_pinned(&self, k: usize, place: usize) -> f64 {
        let [volume, moved] = self.terms[k * self.count() + place];
        volume - self.innovations[k] * moved
    }

    /// Adds a hidden node's scores to those of its tile, and what it adds to the pulls on `pinned` nodes. Its `innovation`
    /// and the `nodes` are measured from the means. It takes this `share` of the control variate that has this `pull`.
    #[inline(always)]
    pub fn add(
        &self,
        node: usize,
        (innovation, nodes): (Batch, &[Batch]),
        (share, pull): (f64, Batch),
        tiles: &mut [Batch],
        pinned: &mut [Batch],
    ) {
        let (whole, k, count) = (&self.field.whole().0, self.pulls.len() + node, self.count());
        let ((rows, entries), hidden) = (whole.entries(k), self.field.prior.factor.0.entries(node).0);
        let (known, tile) = (rows.len() - hidden.len(), self.field.layout.tiles.of[node] as usize);
        distribute((&rows[..known], &entries[..known]), innovation, pinned);
        let mut blend = Batch::default();
        for b in 0..2 {
            blend[b] = (innovation[b] + self.innovations[k]).fma(1.0 - share, pull[b] * share);
        }
        let slopes = |place: usize| &self.slopes.of(&whole.span(k), place.min(count - 1))[known..];
        for (totals, first) in tiles[tile * count..][..count].chunks_mut(3).zip((0..).step_by(3)) {
            let moved = combine_each(hidden, [slopes(first), slopes(first + 1), slopes(first + 2)], nodes);
            for ((total, moved), [volume, at_means]) in
                totals.iter_mut().zip(moved).zip(&self.terms[k * count + first..])
            {
                for b in 0..2 {
                    total[b] += blend[b].fma(-moved[b] - *at_means, (1.0 - share) * volume);
                }
            }
        }
    }

    /// The outline, from one batch of random signs. They are the same at any number of neighbours, so their noise cancels.
    pub fn outline(&self, fit: &Fit, watch: &Watch) -> Outcome<Outline> {
        let (layout, count, prior) = (self.field.layout, self.count(), &self.field.prior.factor.0);
        let mut tiles = vec![Batch::default(); layout.tiles.count() * count];
        let mut pinned = vec![Batch::default(); self.pulls.len()];
        let ((factor, precisions), mut nodes) = (self.field.factor_given(&fit.stand_ins, watch)?, Vec::new());
        vectorised!({
            walk(
                &factor,
                0,
                watch,
                #[inline(always)]
                |node, _, _, drawn| nodes.push(drawn[node]),
            )?;
            let pulls =
                nodes.iter().zip(precisions).map(|([x, y], precision)| [*x * -precision, *y * -precision]);
            let (pulls, mut regressions) =
                (on_innovations(self.field, pulls.collect()), Regressions::new(self.field));
            regressions.add(&nodes, &pulls);
            for (node, (share, [x, y])) in regressions.shares().into_iter().zip(pulls).enumerate() {
                // At the means, the sites' pull balances the innovation.
                let (innovation, balance) =
                    (combine(prior.entries(node), &nodes), self.innovations[pinned.len() + node]);
                self.add(
                    node,
                    (innovation, &nodes),
                    (share, [x + balance, y + balance]),
                    &mut tiles,
                    &mut pinned,
                );
            }
            watch.check()
        })?;
        let mean = |[a, b]: [Lanes; 2]| (a + b).sum() / BATCH as f64;
        let parts = (0..count).map(|place| {
            let hidden = tiles.iter().skip(place).step_by(count).map(|&tile| mean(tile));
            hidden.chain((0..pinned.len()).map(|k| self.of_pinned(k, place))).collect()
        });
        let known =
            (0..pinned.len()).map(|k| [self.pulls[k], self.precisions[k] - mean(pinned[k].map(|x| x * x))]);
        let sites = layout.sites.iter().enumerate().map(|(s, site)| {
            let (precision, pull) = fit.action(s, site);
            let cavity = fit.approximation.cavities[s] - site.noise;
            [pull, precision / (1.0 + precision * cavity)]
        });
        Ok(Outline { parts: parts.collect(), sites: known.chain(sites).collect() })
    }
}
