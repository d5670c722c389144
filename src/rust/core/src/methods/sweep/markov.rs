//! The fast case: each coordinate depends on its parent alone. With Gauss-Legendre nodes on every interval,
//! a step is a small matrix-vector product, and the matrix is kept while the coefficients repeat.
//! It declines when a kernel is narrow against its interval or the box is far in a tail.

use super::accuracy::Accuracy;
use crate::ep::rough::Spread;
use crate::estimate::{Estimate, Job, Marginal, Pair, Slopes};
use crate::failure::Outcome;
use crate::interval::Interval;
use crate::lanes;
use crate::numeric::lanes::{flat, Lanes, LANES};
use crate::numeric::normal::DENSITY_AT_ZERO;
use crate::numeric::power_below;
use crate::numeric::quadrature::gauss_legendre;
use crate::structure::recursion::Recursion;
use crate::tolerance::faded;
use crate::vectorised;
use crate::watch::Watch;
use std::f64::consts::LN_2;
use std::ops::Range;
use std::sync::OnceLock;

const MOST_NODES: usize = 254;
/// The general path costs about this many kernel entries a step.
const BREAK_EVEN: usize = 30_000;
/// Bounds on the range of a message, so that what underflows cannot matter.
const STEEPEST: f64 = 100.0;
const FAINTEST: f64 = 1e-100;

/// The steps whose tables are held together.
const STRETCH: usize = 1 << 18;

/// The nodes of one coordinate. An observed one has a single node.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
struct Grid {
    middle: f64,
    half: f64,
    count: usize,
}

const POINT: Grid = Grid { middle: 0.0, half: 0.0, count: 1 };

/// A rule in lanes, followed by the two ends of the interval with no weight.
struct Padded {
    nodes: Vec<Lanes>,
    weights: Vec<Lanes>,
}

fn padded(count: usize) -> &'static Padded {
    static RULES: [OnceLock<Padded>; MOST_NODES + 1] = [const { OnceLock::new() }; MOST_NODES + 1];
    RULES[count].get_or_init(|| {
        let (rule, blocks) = (gauss_legendre(count), 0..(count + 2).div_ceil(LANES));
        let node = |j: usize| rule.nodes.get(j).copied().unwrap_or(if j == count { -1.0 } else { 1.0 });
        Padded {
            nodes: blocks.clone().map(|b| lanes!(i => node(b * LANES + i))).collect(),
            weights: blocks
                .map(|b| lanes!(i => rule.weights.get(b * LANES + i).copied().unwrap_or(0.0)))
                .collect(),
        }
    })
}

#[inline(always)]
fn at(values: &[Lanes], j: usize) -> f64 {
    values[j / LANES][j % LANES]
}

#[inline(always)]
fn pop_if<T>(stack: &mut Vec<T>, is_wanted: impl Fn(&T) -> bool) -> Option<T> {
    stack.last().is_some_and(is_wanted).then(|| stack.pop()).flatten()
}

/// The transition density between the nodes of a parent (in lanes) and those of its child (in rows).
#[derive(Default)]
struct Transition {
    key: (Grid, Grid, f64, f64),
    entries: Vec<Lanes>,
    blocks: usize,
}

impl Transition {
    /// `ends` is the number of the interval's ends that get a row too, which is the same at every call.
    #[inline(always)]
    fn set(&mut self, key: (Grid, Grid, f64, f64), ends: usize) {
        if key == self.key {
            return;
        }
        let (own, above, slope, sd) = key;
        let (nodes, sources) = (&padded(own.count).nodes, &padded(above.count).nodes);
        let offset = (-slope).mul_add(above.middle, own.middle);
        (self.key, self.blocks) = (key, sources.len());
        // The rows are read in pairs.
        self.entries.resize((own.count + ends).next_multiple_of(2) * self.blocks, Lanes::ZERO);
        for (j, row) in self.entries.chunks_exact_mut(self.blocks).enumerate() {
            let target = at(nodes, j).mul_add(own.half, offset) / sd;
            for (entry, source) in row.iter_mut().zip(sources) {
                let z = source.fma(-slope * above.half / sd, target);
                *entry = (z * z * -0.5).exp();
            }
        }
    }

    /// The transpose of `apply`, times the child's `values`. It fills a row for each end too.
    #[inline(always)]
    fn carry(&self, ratios: &[Lanes], values: &[Lanes], out: &mut [Lanes]) {
        for (j, row) in self.entries.chunks_exact(self.blocks).enumerate() {
            let mut sum = Lanes::ZERO;
            for (entry, ratio) in row.iter().zip(ratios) {
                sum = entry.fma(*ratio, sum);
            }
            out[j / LANES][j % LANES] = sum.sum() * at(values, j);
        }
    }

    /// The message to the parent, from the weighted values at the child's nodes.
    #[inline(always)]
    fn apply(&self, weighted: &[Lanes], message: &mut Vec<Lanes>) {
        let weighted = &flat(weighted)[..self.key.0.count.next_multiple_of(2)];
        message.clear();
        for block in 0..self.blocks {
            let (mut even, mut odd) = (Lanes::ZERO, Lanes::ZERO);
            for (rows, pair) in self.entries.chunks_exact(2 * self.blocks).zip(weighted.chunks_exact(2)) {
                even = rows[block].fma(pair[0], even);
                odd = rows[self.blocks + block].fma(pair[1], odd);
            }
            message.push(even + odd);
        }
    }
}

/// The way down so far.
#[derive(Default)]
struct Descent {
    /// The coordinates whose children are still to come, each with the masses on its nodes.
    ancestors: Vec<(usize, Vec<Lanes>)>,
    /// Some earlier coordinates. For each in turn, `tilted` has the masses on the latest coordinate's nodes, times its own
    /// mean given those, from its mean given the box.
    earlier: Vec<usize>,
    tilted: Vec<Lanes>,
    spare: Vec<Lanes>,
    means: Vec<Lanes>,
}

/// The way up so far: the messages that wait for their coordinates, P as a mantissa and a power of two, and the
/// roundings.
#[derive(Clone, Default)]
struct Ascent {
    waiting: Vec<(usize, Vec<Lanes>)>,
    mantissa: f64,
    exponent: i64,
    rounding: f64,
}

pub struct Markov<'a> {
    recursion: &'a Recursion<1>,
    intervals: &'a [Interval],
    grids: Vec<Grid>,
    /// Per step, from the rule and from the windows.
    truncation: f64,
}

impl<'a> Markov<'a> {
    /// Without `spreads`, every interval must be finite. An interrupt makes it decline.
    pub fn plan(
        recursion: &'a Recursion<1>,
        intervals: &'a [Interval],
        spreads: Option<&[Spread]>,
        accuracy: Accuracy,
        watch: &Watch,
    ) -> Option<Self> {
        let n = recursion.size();
        let window = |k: usize| {
            let interval = intervals[k];
            let Some(spread) = spreads.map(|spreads| spreads[k]).filter(|_| !interval.is_observed()) else {
                return interval;
            };
            let unit = 0.25 * power_below(1.3 * spread.sd);
            interval
                .meet(&Interval::rounded(spread.centre, accuracy.reach * spread.sd, unit))
                .unwrap_or(interval)
        };
        let grid = |k: usize| {
            Some(window(k)).map(|w| Grid { middle: w.lower + 0.5 * w.width, half: 0.5 * w.width, count: 1 })
        };
        let mut grids: Vec<Grid> =
            (0..n).map(|k| grid(k).filter(|grid| grid.half.is_finite())).collect::<Option<_>>()?;
        // Given its neighbours, a coordinate's density is exp(pull t - curvature t^2 / 2) at t from the middle.
        // Kept for each: the curvature, the pull with the neighbours at their middles, and how far it can vary.
        let mut forms = vec![[0.0; 3]; n];
        let (mut cost, mut last) = (0, None);
        let mut chosen = ([0.0; 2], 0);
        for k in (0..n).rev() {
            watch.check().ok()?;
            let (slope, precision, own) = (recursion.slope(k), recursion.steps[k].sd.powi(-2), grids[k]);
            let above = recursion.parents.of(k).map_or(POINT, |parent| grids[parent]);
            let pull = (slope * above.middle - own.middle) * precision;
            let [curvature, centre, swing] = forms[k];
            let shape = [
                0.5 * (curvature + precision) * own.half * own.half,
                ((centre + pull).abs() + swing + (slope * precision * above.half).abs()) * own.half,
            ];
            if let Some(parent) = recursion.parents.of(k) {
                forms[parent] = crate::numeric::small::plus(
                    forms[parent],
                    slope * precision,
                    [slope, -pull / precision, own.half * slope.signum()],
                );
            }
            if own.half > 0.0 {
                if shape != chosen.0 || chosen.1 == 0 {
                    chosen = (shape, nodes_needed(shape[0], shape[1], accuracy.digits() + 4.0)?);
                }
                grids[k].count = chosen.1;
            }
            let key = Some((own.middle, own.half, above.middle, slope, precision));
            cost += grids[k].count.pow(2) / if key == last { 6 } else { 1 };
            last = key;
        }
        (cost <= BREAK_EVEN * n).then_some(Self { recursion, intervals, grids, truncation: accuracy.step })
    }

    fn key(&self, k: usize) -> (Grid, Grid, f64, f64) {
        let above = self.recursion.parents.of(k).map_or(POINT, |parent| self.grids[parent]);
        (self.grids[k], above, self.recursion.slope(k), self.recursion.steps[k].sd)
    }

    /// `None` if a message came too near to underflow.
    ///
    /// The way down needs the tables of the way up. Only one stretch's are kept at a time, and the others are computed
    /// again from the messages that entered their stretch.
    pub fn solve(&self, job: &Job) -> Outcome<Option<Estimate>> {
        let (n, keep) = (self.grids.len(), job.wanted.moments || job.wanted.gradient);
        let stretches = || (0..n).step_by(STRETCH).map(|first| first..n.min(first + STRETCH));
        job.watch.plan(if keep { 3 * n - n.min(STRETCH) } else { n });
        let (mut ascent, mut entries, mut kept) =
            (Ascent { mantissa: 1.0, ..Ascent::default() }, Vec::new(), Vec::new());
        if keep {
            kept.reserve(self.grids.iter().take(STRETCH).map(|grid| padded(grid.count).nodes.len()).sum());
        }
        for stretch in stretches().rev() {
            entries.push(ascent.clone());
            let kept = (keep && stretch.start == 0).then_some(&mut kept);
            if !vectorised!(self.upward(stretch, &mut ascent, job, kept))? {
                return Ok(None);
            }
        }
        let log_probability = (ascent.exponent as f64).mul_add(LN_2, ascent.mantissa.ln());
        let error = f64::EPSILON * (ascent.rounding + log_probability.abs()) + self.truncation * n as f64;
        let (mut estimate, mut descent) =
            (Estimate { log_probability, error, ..Estimate::default() }, Descent::default());
        for (stretch, mut entry) in stretches().zip(entries.into_iter().rev()).take_while(|_| keep) {
            if stretch.start > 0 {
                kept.clear();
                vectorised!(self.upward(stretch.clone(), &mut entry, job, Some(&mut kept)))?;
            }
            vectorised!(self.downward(stretch, &mut descent, job, &kept, &mut estimate))?;
        }
        Ok(Some(estimate))
    }

    /// Integrates from the leaves up. `kept` gets, for each coordinate, the probability of its descendants'
    /// intervals at its nodes. False if a message came too near to underflow.
    #[inline(always)]
    fn upward(
        &self,
        stretch: Range<usize>,
        ascent: &mut Ascent,
        job: &Job,
        mut kept: Option<&mut Vec<Lanes>>,
    ) -> Outcome<bool> {
        let (mut kernel, waiting) = (Transition::default(), &mut ascent.waiting);
        let (mut values, mut message) = (Vec::new(), Vec::new());
        let (mut mantissa, mut exponent, mut rounding) = (ascent.mantissa, ascent.exponent, ascent.rounding);
        for k in stretch.rev() {
            if k % 1024 == 0 {
                job.watch.advance(1024.min(self.grids.len() - k))?;
            }
            let key @ (own, above, slope, sd) = self.key(k);
            let rule = padded(own.count);
            match pop_if(waiting, |top| top.0 == k) {
                Some((_, below)) => message = std::mem::replace(&mut values, below),
                None => {
                    values.clear();
                    values.resize(rule.nodes.len(), 1.0.into());
                }
            }
            if let Some(kept) = &mut kept {
                kept.extend_from_slice(&values);
            }
            for (value, weight) in values.iter_mut().zip(&rule.weights) {
                *value = *value * *weight;
            }
            kernel.set(key, 0);
            kernel.apply(&values, &mut message);
            let parent = self.recursion.parents.of(k);
            if let Some((_, siblings)) = pop_if(waiting, |top| Some(top.0) == parent) {
                for (value, sibling) in message.iter_mut().zip(siblings) {
                    *value = *value * sibling;
                }
            }
            let mut largest = Lanes::ZERO;
            for value in &message {
                largest = value.max(largest);
            }
            let (largest, measure) =
                (largest.largest(), DENSITY_AT_ZERO / sd * if own.half > 0.0 { own.half } else { 0.5 });
            if largest < FAINTEST || !(1e-150..1e150).contains(&measure) {
                return Ok(false);
            }
            // Powers of two carry the scale, so that it adds no rounding.
            let unit = if parent.is_some() { power_below(largest) } else { largest };
            mantissa *= unit * measure;
            exponent += (mantissa.to_bits() >> 52) as i64 - 1023;
            mantissa /= power_below(mantissa);
            for value in &mut message {
                *value = *value * unit.recip();
            }
            let z = ((own.middle - slope * above.middle).abs() - own.half - (slope * above.half).abs())
                .max(0.0)
                / sd;
            rounding += 3.0 + (z + 1.0) * (z + 0.5 * own.middle.abs() / sd);
            if let Some(parent) = parent {
                waiting.push((parent, std::mem::take(&mut message)));
            }
        }
        (ascent.mantissa, ascent.exponent, ascent.rounding) = (mantissa, exponent, rounding);
        Ok(true)
    }

    /// Carries each marginal law from the root down.
    #[inline(always)]
    fn downward(
        &self,
        stretch: Range<usize>,
        descent: &mut Descent,
        job: &Job,
        mut kept: &[Lanes],
        estimate: &mut Estimate,
    ) -> Outcome<()> {
        let mut kernel = Transition::default();
        let is_chain = self.recursion.parents.is_chain();
        let (mut masses, mut ratios, certain) = (Vec::new(), Vec::new(), [padded(1).weights[0] * 0.5]);
        for (k, &own) in stretch.clone().zip(&self.grids[stretch]) {
            if k % 1024 == 0 {
                job.watch.advance(1024.min(self.grids.len() - k))?;
            }
            let (rule, parent) = (padded(own.count), self.recursion.parents.of(k));
            let (rest, values) = kept.split_at(kept.len() - rule.nodes.len());
            kept = rest;
            while pop_if(&mut descent.ancestors, |top| Some(top.0) != parent).is_some() {}
            masses.clear();
            masses.extend_from_slice(values);
            for (mass, weight) in masses.iter_mut().zip(&rule.weights) {
                *mass = *mass * *weight;
            }
            kernel.set(self.key(k), 2);
            kernel.apply(&masses, &mut ratios);
            if job.wanted.pairs > 0 {
                let reach = if is_chain { job.wanted.pairs } else { 1 };
                self.covary((k, reach), &kernel, (values, &masses, &ratios), descent, estimate);
            }
            for (ratio, above) in
                ratios.iter_mut().zip(descent.ancestors.last().map_or(&certain[..], |top| &top.1))
            {
                *ratio = *above / ratio.max(1e-290);
            }
            kernel.carry(&ratios, values, &mut masses);
            let densities = [at(&masses, own.count) / own.half, at(&masses, own.count + 1) / own.half];
            let (mut total, mut first, mut second) = (Lanes::ZERO, Lanes::ZERO, Lanes::ZERO);
            for ((mass, weight), node) in masses.iter_mut().zip(&rule.weights).zip(&rule.nodes) {
                *mass = *mass * *weight;
                (total, first) = (total + *mass, mass.fma(*node, first));
            }
            let (total, mean) = (total.sum(), first.sum() / total.sum());
            for (mass, node) in masses.iter_mut().zip(&rule.nodes) {
                *mass = *mass * total.recip();
                second = (*mass * (*node - mean)).fma(*node - mean, second);
            }
            let variance = second.sum() * own.half * own.half;
            estimate.marginals.push(Marginal {
                mean: mean.mul_add(own.half, own.middle),
                variance,
                ..Marginal::default()
            });
            if job.wanted.gradient {
                // A bound outside the window has no density to speak of.
                let met = |bound: f64, density: f64| {
                    if (bound - own.middle).abs() < 1.001 * own.half + f64::EPSILON * own.middle.abs() {
                        density
                    } else {
                        0.0
                    }
                };
                let Interval { lower, upper, .. } = self.intervals[k];
                estimate
                    .slopes
                    .push(Slopes { lower: -met(lower, densities[0]), upper: met(upper, densities[1]) });
            }
            // A chain needs its parent no longer, and the next coordinate takes that room.
            let spare = pop_if(&mut descent.ancestors, |_| is_chain).map(|own| own.1).unwrap_or_default();
            descent.ancestors.push((k, std::mem::replace(&mut masses, spare)));
        }
        Ok(())
    }

    /// Records the covariances of k with the coordinates up to `reach` places before it. `weighted` is its `values` times
    /// the rule's weights, and `message` what the kernel makes of that.
    #[inline(always)]
    fn covary(
        &self,
        (k, reach): (usize, usize),
        kernel: &Transition,
        (values, weighted, message): (&[Lanes], &[Lanes], &[Lanes]),
        Descent { ancestors, earlier, tilted, spare, means }: &mut Descent,
        estimate: &mut Estimate,
    ) {
        let (own, above, ..) = kernel.key;
        let Some((parent, masses)) = ancestors.last().filter(|_| own.half > 0.0 && above.half > 0.0) else {
            earlier.clear();
            return tilted.clear();
        };
        let (rule, shift) = (padded(own.count), above.middle - estimate.marginals[*parent].mean);
        earlier.push(*parent);
        for (mass, node) in masses.iter().zip(&padded(above.count).nodes) {
            tilted.push(*mass * node.fma(above.half, shift));
        }
        spare.clear();
        for (value, node) in weighted.iter().zip(&rule.nodes) {
            spare.push(*value * *node);
        }
        kernel.apply(spare, means);
        spare.clear();
        let mut kept = 0;
        for (number, ratios) in tilted.chunks_exact_mut(kernel.blocks).enumerate() {
            let (j, mut product, mut size) = (earlier[number], Lanes::ZERO, Lanes::ZERO);
            for ((ratio, message), mean) in ratios.iter_mut().zip(message).zip(&*means) {
                size += ratio.abs();
                *ratio = *ratio / message.max(1e-290);
                product = ratio.fma(*mean, product);
            }
            estimate.pairs.push(Pair::exact(j, k, own.half * product.sum()));
            if k - j < reach
                && size.sum() > faded(self.truncation * self.grids.len() as f64) * self.recursion.steps[j].sd
            {
                let first = spare.len();
                spare.resize(first + values.len(), Lanes::ZERO);
                kernel.carry(ratios, values, &mut spare[first..]);
                for (mass, weight) in spare[first..].iter_mut().zip(&rule.weights) {
                    *mass = *mass * *weight;
                }
                (earlier[kept], kept) = (j, kept + 1);
            }
        }
        earlier.truncate(kept);
        std::mem::swap(tilted, spare);
    }
}

/// The nodes that integrate `exp(b t - a t^2)` over [-1, 1] to a relative error of `exp(-digits)`, for any `b`
/// up to `pull` in size. The error of Gauss's rule is at most the integrand's size on a Bernstein ellipse
/// times 5 rho^(2 - 2n) / (rho^2 - 1); each lane tries one rho.
fn nodes_needed(a: f64, pull: f64, digits: f64) -> Option<usize> {
    static ELLIPSES: OnceLock<[Lanes; 4]> = OnceLock::new();
    let [long, short, log_rho, slack] = ELLIPSES.get_or_init(|| {
        let log_rho = lanes!(i => 0.1 * 1.3f64.powi(i as i32));
        let slack = lanes!(i => (5.0 / -(-2.0 * log_rho[i]).exp_m1()).ln());
        [lanes!(i => log_rho[i].cosh()), lanes!(i => log_rho[i].sinh()), log_rho, slack]
    });
    let excess = (pull - 2.0 * a).max(0.0);
    let count = vectorised!({
        let (flat, b) = (*short * *short * a, pull.max(2.0 * a));
        let bend = (*long * *long).fma(a, flat);
        let u = (*long * (0.5 * b) / bend).min(1.0);
        let size = (flat + u * (*long * b - bend * u) - (b - a)).max(flat);
        ((size + *slack + digits + (1.0 + a.sqrt() + excess).ln()) / (*log_rho * 2.0)).smallest()
    });
    (count < MOST_NODES as f64 && excess < STEEPEST).then(|| (count as usize + 2) / 2 * 2)
}
