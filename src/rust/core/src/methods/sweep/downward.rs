//! Moments and gradients on the general path. The law of each state is a set of weights on its surface's
//! nodes, carried down by the transpose of the upward pass. The weights have both signs, and integrate
//! whatever the mesh resolves.

use super::layout::{Layout, Point};
use super::line::{self, Batch, Line, Polynomial, Rule};
use super::surface::{self, Rows, Surface};
use crate::estimate::{Marginal, Pair, Slopes};
use crate::failure::Outcome;
use crate::lanes;
use crate::numeric::chebyshev;
use crate::numeric::lanes::{flat, Lanes, LANES};
use crate::vectorised;
use crate::watch::Watch;
use faer::Mat;

pub struct Downward<'a> {
    pub layout: &'a Layout,
    pub surfaces: &'a [Option<Surface>],
    pub rule: Rule<'a>,
    pub watch: &'a Watch,
}

pub struct Laws {
    pub marginals: Vec<Marginal>,
    pub slopes: Vec<Slopes>,
    /// As in `recursive::finish`.
    pub ranges: Vec<f64>,
    pub pairs: Vec<Pair>,
    /// The weights of each state, if they were kept.
    weights: Vec<Vec<f64>>,
}

/// A coordinate, and its conditional mean at the nodes of some state.
type Mean = (usize, Vec<f64>);

/// For some earlier coordinates in turn, the weights of a state times that coordinate's mean given the state, from its
/// mean given the box. They are carried down like the weights themselves.
#[derive(Default)]
struct Tilted {
    coordinates: Vec<usize>,
    rows: Vec<Lanes>,
}

impl Tilted {
    /// Keeps the coordinates whose weights, in all, are larger than their `least`.
    #[inline(always)]
    fn keep_over(&mut self, least: impl Fn(usize) -> f64) {
        let (length, mut kept) = (self.rows.len() / self.coordinates.len().max(1), 0);
        for number in 0..self.coordinates.len() {
            let (own, mut size) = (number * length..(number + 1) * length, Lanes::ZERO);
            for row in &self.rows[own.clone()] {
                size += row.abs();
            }
            if size.sum() > least(self.coordinates[number]) {
                if kept < number {
                    self.rows.copy_within(own, kept * length);
                }
                (self.coordinates[kept], kept) = (self.coordinates[number], kept + 1);
            }
        }
        self.coordinates.truncate(kept);
        self.rows.truncate(kept * length);
    }
}

/// What a step down finds.
struct Pushed {
    marginal: Marginal,
    slopes: Slopes,
    range: f64,
    weights: Vec<f64>,
    /// With each earlier coordinate.
    covariances: Vec<f64>,
    tilted: Tilted,
}

/// For each patch of the strip, the integrals of the powers of its local coordinate.
struct Powers(Vec<Polynomial>);

impl Powers {
    #[inline(always)]
    fn reset(&mut self, batch: &Batch) {
        self.0.clear();
        self.0.resize(batch.line.pieces.len(), [Lanes::ZERO; LANES]);
    }

    #[inline(always)]
    fn add(&mut self, piece: usize, local: Lanes, mut weight: Lanes) {
        // Beyond the window each power goes on as its parabola.
        let (square, sums) = ((local * local).min(1.0), &mut self.0[piece]);
        sums[0] += weight;
        let mut odd = weight * local;
        weight = odd * local;
        for i in (1..LANES).step_by(2) {
            sums[i] += odd;
            if i + 1 < LANES {
                sums[i + 1] += weight;
            }
            (odd, weight) = (odd * square, weight * square);
        }
    }

    /// Folds the two outer pieces into the patches that they continue.
    #[inline(always)]
    fn patches(&mut self) -> &[Polynomial] {
        let last = self.0.len() - 1;
        if last == 0 {
            return &[];
        }
        for (from, to) in [(0, 1), (last, last - 1)] {
            for i in 0..LANES {
                self.0[to][i] = self.0[to][i] + self.0[from][i];
            }
        }
        &self.0[1..last]
    }

    /// Adds the lanes' integrals, times each of the `shares` in turn, to the `rows` of each patch. The sums of successive
    /// shares lie `stride` apart.
    #[inline(always)]
    fn spread(
        &mut self,
        batch: &Batch,
        shares: &[Lanes],
        sums: &mut [Lanes],
        (rows, stride): (usize, usize),
    ) {
        for (patch, integrals) in self.patches().iter().enumerate() {
            if !Lanes::ZERO.any_below(integrals[0].abs() + integrals[1].abs()) {
                continue;
            }
            let mut by_lane = [Lanes::ZERO; LANES];
            for (lane, row) in by_lane.iter_mut().enumerate() {
                *row = lanes!(i => integrals[i][lane]);
            }
            for (number, share) in shares.iter().enumerate() {
                let (mut weighted, mut total) = (by_lane, Lanes::ZERO);
                for (lane, row) in weighted.iter_mut().enumerate() {
                    *row = *row * share[lane];
                    total += *row;
                }
                let own = &mut sums[number * stride + patch * rows..][..rows];
                own[0] += total;
                for (row, powers) in own.iter_mut().zip(&batch.line.powers).skip(1) {
                    *row += chebyshev::combine(&weighted, powers);
                }
            }
        }
    }
}

/// The weights of a batch's points.
#[inline(always)]
fn gathered(weights: &[f64], numbers: &[usize]) -> Lanes {
    lanes!(i => if i < numbers.len() { weights[numbers[i]] } else { 0.0 })
}

/// Turns integrals of the powers into the weights on the nodes that have them, over their `total`. Each patch has `rows`.
#[inline(always)]
fn to_weights(sums: &mut [Lanes], rows: usize, total: f64) {
    let [to_series, to_nodes] = &chebyshev::panel().transposed;
    for patch in sums.chunks_exact_mut(rows.max(1)) {
        surface::transform(patch, to_series);
        surface::transform(patch, to_nodes);
        for row in patch {
            *row = *row * total.recip();
        }
    }
}

impl Downward<'_> {
    fn sources(&self, k: usize) -> Vec<Point> {
        self.layout
            .parents
            .of(k)
            .and_then(|parent| self.surfaces[parent].as_ref())
            .map_or(vec![[0.0; 2]], Surface::nodes)
    }

    /// The number of each strip's first patch.
    fn firsts(&self, k: usize) -> Vec<usize> {
        let strips = self.surfaces[k].iter().flat_map(|surface| &surface.strips);
        [0].into_iter()
            .chain(strips.scan(0, |sum, strip| Some(*sum + strip.patches.len()).inspect(|&next| *sum = next)))
            .collect()
    }

    /// Along a chain, it finds the covariances of coordinates up to `reach` places apart, until their correlation has
    /// `faded`.
    pub fn laws(&self, keep: bool, (reach, faded): (usize, f64)) -> Outcome<Laws> {
        let (links, n) = (&self.layout.links, self.layout.links.len());
        self.watch.plan(n);
        let mut laws = Laws {
            marginals: Vec::with_capacity(n),
            slopes: Vec::with_capacity(n),
            ranges: Vec::with_capacity(n),
            pairs: Vec::new(),
            weights: Vec::with_capacity(n),
        };
        let (mut line, mut tilted) = (Line::default(), Tilted::default());
        for k in 0..n {
            let parent = self.layout.parents.of(k);
            let above = parent.map_or(&[1.0][..], |parent| &laws.weights[parent]);
            let is_hidden = !links[k].interval.is_observed();
            let (ending, tilts) =
                (tilted.coordinates.partition_point(|j| k - j >= reach), reach > 0 && is_hidden);
            let pushed = if tilts && !self.layout.is_leaf(k) {
                vectorised!(self.push::<true>(k, above, (&tilted, ending), &mut line))
            } else {
                vectorised!(self.push::<false>(k, above, (&tilted, ending), &mut line))
            };
            let pairs = tilted.coordinates.iter().zip(pushed.covariances).filter(|_| is_hidden);
            laws.pairs.extend(pairs.map(|(&j, covariance)| Pair::exact(j, k, covariance)));
            tilted = pushed.tilted;
            vectorised!(tilted.keep_over(|j| faded * links[j].sd));
            laws.marginals.push(pushed.marginal);
            laws.slopes.push(pushed.slopes);
            laws.ranges.push(pushed.range);
            laws.weights.push(pushed.weights);
            if let Some(parent) = parent.filter(|_| !keep && self.layout.is_last_child(k)) {
                laws.weights[parent] = Vec::new();
            }
            self.watch.advance(1)?;
        }
        Ok(laws)
    }

    /// One step down, from the weights of the parent's state. The first `ending` of the `tilted` ones go no further, and
    /// if it `TILTS`, those of k itself join the rest.
    #[inline(always)]
    fn push<const TILTS: bool>(
        &self,
        k: usize,
        above: &[f64],
        (tilted, ending): (&Tilted, usize),
        line: &mut Line,
    ) -> Pushed {
        let (link, surface, firsts) = (&self.layout.links[k], self.surfaces[k].as_ref(), self.firsts(k));
        let rows = surface.map_or(0, |surface| surface.stride() / LANES);
        // For each set of weights in turn, the rows of each patch.
        let (length, count) = (rows * firsts[firsts.len() - 1], tilted.coordinates.len());
        let carried = 1 + count - ending;
        let mut sums = vec![Lanes::ZERO; length * (carried + usize::from(TILTS))];
        let (mut powers, mut totals, mut widest) = (Powers(Vec::new()), [Lanes::ZERO; 5], Lanes::ZERO);
        let (mut moments, mut products) = (Powers(Vec::new()), vec![Lanes::ZERO; count]);
        let mut shares = vec![Lanes::ZERO; 1 + count];

        line.for_batches(
            link,
            surface,
            &[],
            &self.sources(k),
            #[inline(always)]
            |numbers, batch| {
                powers.reset(batch);
                if TILTS {
                    moments.reset(batch);
                }
                let (offset, mut first, mut second) =
                    (batch.start - link.spread.centre, Lanes::ZERO, Lanes::ZERO);
                let (peak, total) = batch.integrate(
                    self.rule,
                    #[inline(always)]
                    |node| {
                        let x = node.e.fma(link.sd, offset);
                        (first, second) = (node.weight.fma(x, first), (node.weight * x).fma(x, second));
                        powers.add(node.piece, node.local, node.weight);
                        if TILTS {
                            moments.add(node.piece, node.local, node.weight * x);
                        }
                    },
                );
                widest = (second / total).max(widest);
                let (share, scale) = (gathered(above, numbers) / total, total.recip());
                let earlier = flat(&tilted.rows).chunks_exact(above.len());
                for ((own, product), weights) in shares.iter_mut().zip(&mut products).zip(earlier) {
                    *own = gathered(weights, numbers) * scale;
                    *product = own.fma(first, *product);
                }
                shares[count] = share;
                for (sum, part) in totals.iter_mut().zip([total, first, second]) {
                    *sum = part.fma(share, *sum);
                }
                for (side, (bound, e)) in
                    [(link.interval.lower, batch.lower), (link.interval.upper, batch.upper)]
                        .into_iter()
                        .enumerate()
                {
                    if bound.is_finite() {
                        totals[3 + side] += (batch.jet(e)[0] - peak).exp() * share;
                    }
                }
                let first = rows * firsts[batch.line.strip.min(firsts.len() - 1)];
                powers.spread(batch, &shares[ending..], &mut sums[first.min(length)..], (rows, length));
                if TILTS {
                    moments.spread(batch, &[share], &mut sums[carried * length + first..], (rows, length));
                }
            },
        );
        let [total, first, second, lower, upper] = totals.map(Lanes::sum);
        let variance = (second / total - (first / total).powi(2)).max(0.0);
        let (centre, shift) = (link.spread.centre, first / total);
        let inset = link.interval.from(centre).inset(shift);
        to_weights(&mut sums, rows, total);
        let start = (carried - 1) * length;
        let weights = flat(&sums[start..start + length]).to_vec();
        for row in start..sums.len() - length {
            sums[row] = sums[row].fma(-shift, sums[row + length]);
        }
        sums.truncate(sums.len() - length);
        let coordinates = tilted.coordinates[ending..].iter().copied().chain(TILTS.then_some(k)).collect();
        Pushed {
            marginal: Marginal { mean: centre + shift, inset, variance, ..Marginal::default() },
            slopes: Slopes { lower: -lower.max(0.0) / link.sd, upper: upper.max(0.0) / link.sd },
            range: widest.largest().sqrt(),
            covariances: products.iter().map(|product| product.sum() / total).collect(),
            tilted: Tilted { coordinates, rows: sums },
            weights,
        }
    }

    /// The covariance, in O(N^2) at most. For each later coordinate, its conditional mean given the state is
    /// pulled up the tree until it no longer depends on the state.
    pub fn covariance(&self, laws: &Laws) -> Outcome<Mat<f64>> {
        let n = self.layout.links.len();
        let mut covariance = Mat::from_fn(n, n, |i, j| if i == j { laws.marginals[i].variance } else { 0.0 });
        let mut set =
            |i: usize, j: usize, value: f64| (covariance[(i, j)], covariance[(j, i)]) = (value, value);
        let (mut means, mut line): (Vec<Vec<Mean>>, _) = (vec![Vec::new(); n], Line::default());
        self.watch.plan(n);
        for k in (0..n).rev() {
            let (parent, later) = (self.layout.parents.of(k), std::mem::take(&mut means[k]));
            let above = parent.map_or(&[1.0][..], |parent| &laws.weights[parent]);
            let (mut pulled, products) =
                vectorised!(self.pull(k, laws.marginals[k].mean, above, &later, &mut line));
            later.iter().zip(products).for_each(|((j, _), product)| set(k, *j, product));
            if let Some(parent) = parent {
                pulled.retain_mut(|(j, values)| {
                    let level: f64 = values.iter().zip(above).map(|(x, w)| x * w).sum();
                    values.iter_mut().for_each(|x| *x -= level);
                    values.iter().zip(above).map(|(x, w)| (x * w).abs()).sum::<f64>()
                        > 1e-15 * laws.marginals[*j].variance.sqrt()
                });
                // Coordinates on different branches are independent given the fork.
                for (i, first) in &means[parent] {
                    self.watch.check()?;
                    for (j, second) in &pulled {
                        set(*i, *j, first.iter().zip(second).zip(above).map(|((a, b), w)| a * b * w).sum());
                    }
                }
                means[parent].append(&mut pulled);
            }
            self.watch.advance(1)?;
        }
        Ok(covariance)
    }

    /// From conditional means on step k's state: those on its parent's, with k's own last, and the covariance
    /// of k with each.
    #[inline(always)]
    fn pull(
        &self,
        k: usize,
        mean: f64,
        above: &[f64],
        later: &[Mean],
        line: &mut Line,
    ) -> (Vec<Mean>, Vec<f64>) {
        let (link, surface, firsts) = (&self.layout.links[k], self.surfaces[k].as_ref(), self.firsts(k));
        let mut fitted: Vec<Vec<Rows>> = vec![Vec::new(); later.len()];
        for ((_, values), patches) in later.iter().zip(&mut fitted) {
            for values in values.chunks(surface.map_or(1, Surface::stride)) {
                let mut rows = surface::series(values);
                surface::transform(&mut rows, &chebyshev::panel().powers);
                patches.push(rows);
            }
        }
        let mut pulled: Vec<_> =
            later.iter().map(|(j, _)| *j).chain([k]).map(|j| (j, vec![0.0; above.len()])).collect();
        let mut products = vec![0.0; later.len()];
        let (mut plain, mut weighted, mut sliced) =
            (Powers(Vec::new()), Powers(Vec::new()), [Lanes::ZERO; LANES]);

        line.for_batches(
            link,
            surface,
            &[],
            &self.sources(k),
            #[inline(always)]
            |numbers, batch| {
                plain.reset(batch);
                weighted.reset(batch);
                let mut first = Lanes::ZERO;
                let (_, total) = batch.integrate(
                    self.rule,
                    #[inline(always)]
                    |node| {
                        let moment = node.e.fma(link.sd, batch.start - mean) * node.weight;
                        first += moment;
                        plain.add(node.piece, node.local, node.weight);
                        weighted.add(node.piece, node.local, moment);
                    },
                );
                let (plain, weighted) = (plain.patches(), weighted.patches());
                for (m, (_, values)) in pulled.iter_mut().enumerate() {
                    let (mut sum, mut product) =
                        (if m == later.len() { first } else { Lanes::ZERO }, Lanes::ZERO);
                    for (p, rows) in fitted
                        .get(m)
                        .map_or(&[][..], |f| &f[firsts[batch.line.strip]..][..plain.len()])
                        .iter()
                        .enumerate()
                    {
                        if Lanes::ZERO.any_below(plain[p][0]) {
                            line::slice(rows, &batch.line.powers, &mut sliced);
                            for (i, coefficient) in sliced.iter().enumerate() {
                                (sum, product) = (
                                    coefficient.fma(plain[p][i], sum),
                                    coefficient.fma(weighted[p][i], product),
                                );
                            }
                        }
                    }
                    let (sum, product) = (sum / total, product / total);
                    for (lane, &i) in numbers.iter().enumerate() {
                        values[i] = sum[lane];
                        if let Some(covariance) = products.get_mut(m) {
                            *covariance += product[lane] * above[i];
                        }
                    }
                }
            },
        );
        (pulled, products)
    }
}
