//! Moments, gradients and expectations on a map. Each is a mean under the weights of the window around it, and the change
//! from a window of half the width shows the bias.

use super::control::Control;
use super::gradient::{accumulate, nearest_tiles, Means, ScoreSums, RUNS};
use super::proposal::{Batch, Draws, Proposal};
use super::scores::Scores;
use super::windows::relative;
use crate::condition::pattern::Class;
use crate::ep::chain::Spread;
use crate::estimate::{Job, Marginal, Pair, Slopes};
use crate::failure::Outcome;
use crate::gaussian::map::field::{Field, Fit};
use crate::gaussian::map::layout::Site;
use crate::interval::Interval;
use crate::linalg::probes::{combine, distribute};
use crate::methods::montecarlo::{common_log_scale, term_sum};
use crate::numeric::lanes::{flat, Lanes};
use crate::numeric::tails::tails;
use crate::observable::{Factor, Join, Scaled, Tables, Term};
use crate::sampling::errors::pool;
use crate::sampling::unmet::{unmet, Seen, REACH};
use crate::score::{Runs, GROUPS};
use crate::vectorised;

/// A term's factors in one window. A sum is cut by tiles, and a product takes all their windows together.
struct Piece {
    number: usize,
    term: Term,
    window: usize,
}

pub struct Local<'a> {
    field: &'a Field<'a>,
    fit: &'a Fit,
    proposal: &'a Proposal<'a>,
    job: &'a Job<'a>,
    /// The tiles of each window, at the full width and at half of it. Window t is that of tile t, unless the first holds
    /// the whole map.
    windows: Vec<[Vec<u32>; 2]>,
    is_whole: bool,
    /// The step of each site that has one.
    steps: Vec<Option<u32>>,
    /// Their factors are numbered by site.
    pieces: Vec<Piece>,
    tables: Option<Tables>,
    /// The diagonal of the prior's precision, for gradients.
    precisions: Vec<f64>,
    pairs: Vec<[usize; 2]>,
    /// For the gradient in a kernel, with a tile for each pinned node.
    scores: Option<(Scores<'a>, Vec<u32>)>,
    control: Option<Control<'a>>,
}

/// One replicate's weighted sums, each at both widths. All that belong to a window share its log scale.
#[derive(Clone)]
pub struct LocalSums {
    /// The log scale and the weight.
    windows: Vec<[(f64, f64); 2]>,
    /// Of each site: the draw and its square.
    powers: Vec<[[f64; 2]; 2]>,
    /// Of each pair, in its second site's window at the full width: the first draw, and the product.
    products: Vec<[f64; 2]>,
    slopes: Vec<[f64; 2]>,
    scores: ScoreSums,
    pieces: Vec<([Scaled; 2], Vec<Seen>)>,
}

impl<'a> Local<'a> {
    /// A window has `width` tiles beside its own, or with `None` all. The terms' factors are numbered by site.
    pub fn new(
        field: &'a Field,
        fit: &'a Fit,
        proposal: &'a Proposal,
        width: Option<usize>,
        job: &'a Job,
    ) -> Outcome<Self> {
        let (layout, wanted) = (field.layout, &job.wanted);
        let at_widths = |near: &Vec<u32>, width: usize| {
            [width, width / 2].map(|width| near[..near.len().min(width + 1)].to_vec())
        };
        let windows = match width {
            Some(width) => layout.tiles.around.iter().map(|near| at_widths(near, width)).collect(),
            None => vec![[0; 2].map(|_| Vec::from_iter(0..layout.tiles.count() as u32))],
        };
        let (mut steps, precisions) =
            (vec![None; layout.sites.len()], field.prior.factor.precision_diagonal());
        proposal.steps.iter().zip(0..).for_each(|(step, number)| steps[step.site as usize] = Some(number));
        let mut local = Self {
            field,
            fit,
            proposal,
            job,
            windows,
            is_whole: width.is_none(),
            steps,
            pieces: Vec::new(),
            tables: None,
            precisions,
            pairs: if wanted.pairs > 0 { layout.pairs() } else { Vec::new() },
            scores: Scores::new(field, fit).map(|scores| (scores, nearest_tiles(field))),
            control: field.slopes.as_ref().map_or(Ok(None), |_| Control::new(field, fit, proposal, job))?,
        };
        for (number, term) in wanted.terms.iter().enumerate().filter(|(_, term)| !term.factors.is_empty()) {
            local.cut(number, term);
        }
        let window = |s: usize| local.law(s).1.window(&local.law(s).0, REACH);
        local.tables =
            wanted.functions.map(|functions| Tables::new(functions, wanted.terms, window)).transpose()?;
        Ok(local)
    }

    fn window(&self, s: usize) -> usize {
        let layout = self.field.layout;
        self.window_of_tile(layout.tiles.of[layout.sites[s].node] as usize)
    }

    fn window_of_tile(&self, tile: usize) -> usize {
        usize::from(!self.is_whole) * tile
    }

    fn law(&self, s: usize) -> (Interval, Spread) {
        let site = &self.field.layout.sites[s];
        // The variance is an estimate, and a tail must not be too light.
        let sd = (1.25 * self.field.variances[site.node] + site.noise).sqrt();
        (site.interval, Spread { centre: site.interval.clamp(self.fit.approximation.mean[s]), sd })
    }

    fn cut(&mut self, number: usize, term: &Term) {
        let mut factors: Vec<(usize, Factor)> =
            term.factors.iter().map(|factor| (self.window(factor.at), *factor)).collect();
        factors.sort_by_key(|own| own.0);
        let groups = || factors.chunk_by(|a, b| a.0 == b.0);
        if term.join == Join::Sum {
            let term = |group: &[(usize, Factor)]| Term {
                join: Join::Sum,
                factors: group.iter().map(|own| own.1).collect(),
            };
            return self.pieces.extend(groups().map(|group| Piece {
                number,
                term: term(group),
                window: group[0].0,
            }));
        }
        let union = [0, 1].map(|width| {
            let mut tiles: Vec<u32> =
                groups().flat_map(|group| self.windows[group[0].0][width].clone()).collect();
            tiles.sort_unstable();
            tiles.dedup();
            tiles
        });
        self.pieces.push(Piece { number, term: term.clone(), window: self.windows.len() });
        self.windows.push(union);
    }

    pub fn empty(&self) -> LocalSums {
        let (wanted, sites) = (&self.job.wanted, self.field.layout.sites.len());
        LocalSums {
            windows: vec![[(f64::MIN, 0.0); 2]; self.windows.len()],
            powers: vec![Default::default(); if wanted.moments || wanted.gradient { sites } else { 0 }],
            products: vec![[0.0; 2]; self.pairs.len()],
            slopes: vec![[0.0; 2]; if wanted.gradient { sites } else { 0 }],
            scores: self.scores.as_ref().map_or(ScoreSums::default(), |(scores, nearest)| ScoreSums {
                tiles: vec![[0.0; 2]; self.field.layout.tiles.count() * scores.count()],
                pinned: vec![[[0.0; 2]; 2]; nearest.len()],
                sites: vec![[0.0; 2]; sites],
            }),
            pieces: self
                .pieces
                .iter()
                .map(|piece| ([Scaled::exact(0.0); 2], vec![Seen::NOTHING; piece.term.factors.len()]))
                .collect(),
        }
    }

    /// A free site stands for its node, since its noise is known.
    #[inline(always)]
    fn values<'b>(&self, draws: &'b Draws, s: usize) -> &'b Batch {
        match self.steps[s] {
            Some(step) => &draws.steps[step as usize],
            None => &draws.nodes[self.field.layout.sites[s].node],
        }
    }

    pub fn add(&self, draws: &Draws, sums: &mut LocalSums) -> Outcome<()> {
        // For each window and width: the batch's weights, and the factor that brings the old sums to their scale.
        let mut weights: Vec<[(Batch, f64); 2]> = vec![Default::default(); self.windows.len()];
        vectorised!({
            for ((tiles, sums), weights) in self.windows.iter().zip(&mut sums.windows).zip(&mut weights) {
                for width in 0..2 {
                    let mut logs = Batch::default();
                    for &tile in &tiles[width] {
                        logs = [
                            logs[0] + draws.tiles[tile as usize][0],
                            logs[1] + draws.tiles[tile as usize][1],
                        ];
                    }
                    let ((top, [a, b]), (old, weight)) = (relative(logs), sums[width]);
                    let (kept, added) = ((old - old.max(top)).exp(), (top - old.max(top)).exp());
                    weights[width] = ([a * added, b * added], kept);
                    sums[width] = (old.max(top), kept * weight + added * (a + b).sum());
                }
            }
            for (s, powers) in sums.powers.iter_mut().enumerate() {
                let [x, y] = *self.values(draws, s);
                for (powers, ([a, b], kept)) in powers.iter_mut().zip(&weights[self.window(s)]) {
                    let (a, b) = (*a * x, *b * y);
                    *powers = [kept * powers[0] + (a + b).sum(), kept * powers[1] + a.fma(x, b * y).sum()];
                }
            }
            for (&[i, j], sums) in self.pairs.iter().zip(&mut sums.products) {
                let ([x, y], [u, v], ([a, b], kept)) =
                    (*self.values(draws, i), *self.values(draws, j), weights[self.window(j)][0]);
                let (a, b) = (a * x, b * y);
                *sums = [kept * sums[0] + (a + b).sum(), kept * sums[1] + a.fma(u, b * v).sum()];
            }
        });
        if self.job.wanted.gradient {
            vectorised!({
                let pulls = self.pulls(draws, &weights, &mut sums.scores);
                self.add_slopes((draws, &pulls), &weights, &mut sums.slopes, &mut sums.scores.sites)
            });
        }
        for ((piece, (totals, seen)), tables) in
            self.pieces.iter().zip(&mut sums.pieces).zip(self.tables.iter().cycle())
        {
            let row =
                |s: usize| (flat(self.values(draws, s)), self.fit.means[self.field.layout.sites[s].node]);
            let [wide, narrow] = &weights[piece.window];
            let added =
                term_sum(&piece.term, tables, row, [flat(&wide.0), flat(&narrow.0)], seen, self.job.watch)?;
            *totals = [
                totals[0] * Scaled::exact(wide.1) + added[0],
                totals[1] * Scaled::exact(narrow.1) + added[1],
            ];
        }
        Ok(())
    }

    /// The prior's precision times the nodes. The columns' scores are added on the way.
    #[inline(always)]
    fn pulls(&self, draws: &Draws, weights: &[[(Batch, f64); 2]], sums: &mut ScoreSums) -> Vec<Batch> {
        let prior = &self.field.prior.factor.0;
        let [mut pulls, mut tiles, mut pinned] = [draws.nodes.len(), sums.tiles.len(), sums.pinned.len()]
            .map(|count| vec![Batch::default(); count]);
        let control = self.control.as_ref().map(|control| (&control.shares, control.pulls(&draws.nodes)));
        for k in 0..draws.nodes.len() {
            let innovation = combine(prior.entries(k), &draws.nodes);
            distribute(prior.entries(k), innovation, &mut pulls);
            if let Some((scores, _)) = &self.scores {
                let control = control.as_ref().map(|(shares, pulls)| (shares[k], pulls[k]));
                scores.add(
                    k,
                    (innovation, &draws.nodes),
                    control.unwrap_or_default(),
                    &mut tiles,
                    &mut pinned,
                );
            }
        }
        if let Some((scores, nearest)) = self.scores.as_ref().filter(|_| !pulls.is_empty()) {
            for (number, (sums, score)) in sums.tiles.iter_mut().zip(tiles).enumerate() {
                accumulate(sums, score, &weights[self.window_of_tile(number / scores.count())]);
            }
            for (([first, second], [x, y]), &tile) in sums.pinned.iter_mut().zip(pinned).zip(nearest) {
                accumulate(first, [x, y], &weights[self.window_of_tile(tile as usize)]);
                accumulate(second, [x * x, y * y], &weights[self.window_of_tile(tile as usize)]);
            }
        }
        pulls
    }

    /// A bound's derivative is the mean density there, and an observed value's the mean slope of its log density. Each is
    /// taken given all other nodes and sites, or for a noisy site that shares its node, given that node.
    #[inline(always)]
    fn add_slopes(
        &self,
        (draws, pulls): (&Draws, &[Batch]),
        windows: &[[(Batch, f64); 2]],
        sums: &mut [[f64; 2]],
        in_noise: &mut [[f64; 2]],
    ) {
        let (layout, tails) = (self.field.layout, tails());
        for (s, (site, sums)) in
            layout.sites.iter().zip(sums).enumerate().filter(|(_, (site, _))| !site.interval.is_free())
        {
            let (k, (weights, kept)) = (site.node, &windows[self.window(s)][0]);
            let others =
                || layout.sites_on(k).filter(|&other| other != s && layout.sites[other].class != Class::Free);
            let variance = match site.noise > 0.0 && layout.sites_on(k).len() > 1 {
                true => 0.0,
                false => (self.precisions[k]
                    + others().map(|other| layout.sites[other].noise.recip()).sum::<f64>())
                .recip(),
            };
            let (interval, scale) =
                (site.interval.from(self.fit.means[k]), (variance + site.noise).sqrt().recip());
            let (mut added, mut bends) = ([Lanes::ZERO; 2], Batch::default());
            for b in 0..2 {
                let mut pull = pulls[k][b] + self.proposal.tilt[k];
                for other in others().take_while(|_| variance > 0.0) {
                    let Site { class, interval, noise, .. } = layout.sites[other];
                    let value = if class == Class::Observed {
                        Lanes::from(interval.lower - self.fit.means[k])
                    } else {
                        self.values(draws, other)[b]
                    };
                    pull += (draws.nodes[k][b] - value) / noise;
                }
                let mean = pull.fma(-variance, draws.nodes[k][b]);
                let (lower, upper) = ((-mean + interval.lower) * scale, (-mean + interval.upper) * scale);
                let slopes = if site.class == Class::Observed {
                    bends[b] = lower.fma(lower, -1.0) * (scale * scale);
                    [lower * (-0.5 * scale); 2]
                } else {
                    let [below, above] = tails.densities(lower, upper, interval.width * scale);
                    let (below, above) = (below * scale, above * scale);
                    bends[b] = (below * lower.max(-1e150) - above * upper.min(1e150)) * scale;
                    [-below, above]
                };
                added = [slopes[0].fma(weights[b], added[0]), slopes[1].fma(weights[b], added[1])];
            }
            *sums = [kept * sums[0] + added[0].sum(), kept * sums[1] + added[1].sum()];
            if let Some(sums) = in_noise.get_mut(s) {
                accumulate(sums, bends, &windows[self.window(s)]);
            }
        }
    }
}

/// The replicates' sums, with each one's share of each window's weight.
pub struct Pooled<'a> {
    local: &'a Local<'a>,
    replicates: &'a [LocalSums],
    shares: Vec<[Vec<f64>; 2]>,
    draws: usize,
}

impl<'a> Pooled<'a> {
    pub fn new(local: &'a Local, replicates: &'a [LocalSums], draws: usize) -> Self {
        let shares = |window: usize, width: usize| {
            let each = || replicates.iter().map(|own| own.windows[window][width]);
            let top = each().map(|own| own.0).fold(f64::MIN, f64::max);
            let total: f64 = each().map(|(scale, weight)| weight * (scale - top).exp()).sum();
            each().map(|(scale, weight)| weight * (scale - top).exp() / total).collect()
        };
        Self {
            local,
            replicates,
            draws,
            shares: (0..local.windows.len())
                .map(|window| [0, 1].map(|width| shares(window, width)))
                .collect(),
        }
    }

    fn mean(&self, window: usize, width: usize, sum: impl Fn(&LocalSums) -> f64) -> (f64, f64) {
        pool(&self.shares[window][width], |r| {
            sum(&self.replicates[r]) / self.replicates[r].windows[window][width].1
        })
    }

    /// With its random error, and the bias of its window.
    pub fn marginal(&self, s: usize) -> (Marginal, [f64; 2]) {
        let (site, window) = (&self.local.field.layout.sites[s], self.local.window(s));
        let [wide, narrow] = [0, 1].map(|width| {
            let (offset, mean_error) = self.mean(window, width, |own| own.powers[s][width][0]);
            let (second, variance_error) = self
                .mean(window, width, |own| own.powers[s][width][1] - 2.0 * offset * own.powers[s][width][0]);
            let variance = (second + offset * offset).max(0.0)
                + if site.class == Class::Free { site.noise } else { 0.0 };
            Marginal {
                mean: self.local.fit.means[site.node] + offset,
                variance,
                mean_error,
                variance_error,
                inset: 0.0,
                random_share: 1.0,
            }
        });
        (wide, [(wide.mean - narrow.mean).abs(), (wide.variance - narrow.variance).abs()])
    }

    /// By coordinate.
    pub fn pairs(&self) -> Vec<Pair> {
        let (local, sites) = (self.local, &self.local.field.layout.sites);
        let pair = |(p, &[i, j]): (usize, &[usize; 2])| {
            let mean = |sum: &dyn Fn(&LocalSums) -> f64| self.mean(local.window(j), 0, sum);
            let (first, second) = (mean(&|own| own.products[p][0]).0, mean(&|own| own.powers[j][0][0]).0);
            let (centred, error) =
                mean(&|own| own.products[p][1] - second * own.products[p][0] - first * own.powers[j][0][0]);
            Pair { error, ..Pair::exact(sites[i].coordinate, sites[j].coordinate, centred + first * second) }
        };
        local.pairs.iter().enumerate().map(pair).collect()
    }

    /// With the larger of their random errors.
    pub fn slopes(&self, s: usize) -> (Slopes, f64) {
        let [lower, upper] = [0, 1].map(|side| self.mean(self.local.window(s), 0, |own| own.slopes[s][side]));
        (Slopes { lower: lower.0, upper: upper.0 }, lower.1.max(upper.1))
    }

    /// The means of a sum in each of `Runs::Windowed`. Where a group has no weight, all draws stand in for it.
    fn runs(&self, window: usize, sum: impl Fn(&LocalSums) -> [f64; 2]) -> [f64; RUNS] {
        let (mut runs, mut shares) = ([0.0; RUNS], [0.0; GROUPS]);
        for (r, own) in self.replicates.iter().enumerate() {
            let sums = sum(own);
            let [wide, narrow] = [0, 1].map(|width| match self.shares[window][width][r] {
                share if share > 0.0 => share * sums[width] / own.windows[window][width].1,
                _ => 0.0,
            });
            (runs[0], runs[1]) = (runs[0] + wide, runs[1] + narrow);
            runs[2 + r % GROUPS] += wide;
            shares[r % GROUPS] += self.shares[window][0][r];
        }
        for (group, share) in shares.into_iter().enumerate() {
            runs[2 + group] = if share > 1e-280 { runs[2 + group] / share } else { runs[0] };
        }
        runs
    }

    /// If the gradient in a kernel is wanted.
    pub fn scores(&self) -> Option<Means> {
        let (local, (scores, nearest)) = (self.local, self.local.scores.as_ref()?);
        let mean = |tile: usize, sum: &dyn Fn(&ScoreSums) -> [f64; 2]| {
            self.runs(local.window_of_tile(tile), |own| sum(&own.scores))
        };
        Some(Means::new(local.field, scores, nearest, mean))
    }

    /// The random errors of the pinned nodes' slopes, which follow from the sites'.
    pub fn pinned_errors(&self) -> Vec<f64> {
        let Field { layout, pinned, .. } = self.local.field;
        let mut in_means = vec![vec![0.0; layout.nodes()]; GROUPS];
        for (s, site) in layout.sites.iter().enumerate().filter(|_| !layout.pinned.is_empty()) {
            let runs = self.runs(self.local.window(s), |own| [-own.slopes[s][0] - own.slopes[s][1], 0.0]);
            in_means.iter_mut().zip(&runs[2..]).for_each(|(in_means, own)| in_means[site.node] += own);
        }
        let slopes = Vec::from_iter(in_means.iter().map(|own| pinned.gradient(own)));
        Runs::Independent.pool_each(layout.pinned.len(), |group, k| 0.5 * slopes[group][k]).errors
    }

    /// `bias` bounds the shift of each site's law, in its standard deviations.
    pub fn expectation(&self, number: usize, bias: &[f64]) -> Scaled {
        let (local, zero) = (self.local, Scaled::exact(0.0));
        let pieces: Vec<(usize, &Piece)> =
            local.pieces.iter().enumerate().filter(|own| own.1.number == number).collect();
        let (Some(tables), Some(&(first, Piece { term: Term { join, .. }, .. }))) =
            (&local.tables, pieces.first())
        else {
            return Scaled::exact(local.job.wanted.terms[number].join.identity());
        };
        let sums = self.replicates.iter().map(|own| own.pieces[first].0[0]);
        let log_scale = if *join == Join::Product { common_log_scale(sums) } else { 0.0 };
        let (mut values, mut deviations, mut rest) = ([0.0; 2], vec![0.0; self.replicates.len()], zero);
        for (p, piece) in pieces {
            let sum = |own: &LocalSums, width: usize| own.pieces[p].0[width].at_scale(log_scale);
            let means = [0, 1].map(|width| self.mean(piece.window, width, |own| sum(own, width).value).0);
            values = [values[0] + means[0], values[1] + means[1]];
            for ((deviation, own), &share) in
                deviations.iter_mut().zip(self.replicates).zip(&self.shares[piece.window][0])
            {
                *deviation += share * (sum(own, 0).value / own.windows[piece.window][0].1 - means[0]);
            }
            let (size, size_error) = self.mean(piece.window, 0, |own| sum(own, 0).error);
            let seen = Seen::merged(self.replicates.iter().map(|own| &own.pieces[p].1[..]));
            let shifts = piece.term.factors.iter().zip(&seen).map(|(factor, seen)| match join {
                Join::Sum => bias[factor.at] * 0.25 * seen.range(),
                Join::Product => bias[factor.at] * size,
            });
            // When a few draws carry a product, the replicates' spread says nothing.
            let error = if *join == Join::Product && size_error > 0.5 * size {
                f64::INFINITY
            } else {
                shifts.sum::<f64>() + 1e-11 * size
            };
            let size = Scaled { value: size, error: 0.0, log_scale };
            rest = rest
                + Scaled { value: 0.0, error, log_scale }
                + unmet(&piece.term, &seen, tables, |s| local.law(s), 0.3 * self.draws as f64, size);
        }
        let equal = vec![1.0 / deviations.len() as f64; deviations.len()];
        let error = pool(&equal, |r| deviations[r] / equal[r]).1 + (values[0] - values[1]).abs();
        Scaled { value: values[0], error, log_scale } + rest
    }
}
