//! The mean of S^power G(S), where df S^2 is chi-squared and G is any positive function that can be had on the log
//! scale. It turns a result for the normal into one for the t (Genz and Bretz, 2009, section 1.1).
//!
//! The rule is the trapezoid's in log S, centred on the integrand's peak and stretched doubly exponentially toward
//! S = 0 (Trefethen and Weideman, 2014). Its error is the integrand's Fourier transform at the sampling frequency, so it
//! is estimated by following the samples' own transform out to there, and from the steepness of any edge in G that is
//! too faint to show in it. The nodes are laid coarsely at first, and log G is interpolated wherever that is enough.

use super::gamma::stirling_rest;
use super::scaled::Scaled;
use crate::failure::Outcome;
use crate::tolerance::Tolerance;
use crate::watch::Watch;
use std::collections::VecDeque;
use std::f64::consts::{FRAC_1_SQRT_2, LN_2, PI, TAU};

/// log S = centre + t - STRETCH (exp(-t) - 1), for evenly spaced t.
const STRETCH: f64 = 0.25;
/// The half width of the strip about the real t in which the integrand is taken to be analytic, for the first step.
const STRIP: f64 = 0.75;
/// The step is not halved once there are this many nodes, and no tail has more.
const MOST_NODES: usize = 600;
/// The peak is sought within this distance of log S = 0.
const FARTHEST: f64 = 700.0;
/// It is bracketed closely enough when the log of the integrand falls by no more than this on either side.
const FALL: f64 = 6.0;

/// The first nodes are this many halvings apart, if log G may be interpolated.
const COARSER: i32 = 2;
/// The most nodes that an interpolation uses.
const STENCIL: usize = 12;

pub struct Mixing {
    pub df: f64,
    /// The number of observed values, whose densities each bring a factor S.
    pub power: f64,
    /// For the log of the result. The rule does not go far below the errors of G itself.
    pub tolerance: Tolerance,
    /// Whether the result must be smooth in the problem, so that the rule goes on below those errors.
    pub is_smooth: bool,
    /// Whether G is wanted at every node, as when the caller sums other results beside it.
    pub visits_all: bool,
    /// A bound on log G, for an integrand that may have a second peak. The probability of a box needs none: it is
    /// log-concave in S.
    pub ceiling: Option<f64>,
}

/// Where G is wanted.
#[derive(Clone, Copy)]
pub struct Node {
    pub log_scale: f64,
    /// The node's share of the result is in proportion to G times the exponential of this. `None` while the peak is
    /// sought. The first node with a weight is at the peak.
    pub log_weight: Option<f64>,
    /// How many times its usual error G may have here without harm.
    pub slack: f64,
}

/// log G, with its error and the part of that which changes with the seed.
#[derive(Clone, Default)]
pub struct Value {
    pub log: f64,
    pub error: f64,
    pub random_error: f64,
    /// Other functions of S, whose means under the integrand the rule must resolve too.
    pub tracked: Vec<Scaled>,
}

struct Point {
    t: f64,
    /// The log of the integrand in t.
    height: f64,
    value: Value,
}

#[derive(Default)]
pub struct Mixture {
    pub log: f64,
    /// With the rule's own.
    pub error: f64,
    pub random_error: f64,
    /// The rule's own relative error, at worst over the result and what is tracked.
    pub rule_error: f64,
    pub tracked: Vec<Scaled>,
    centre: f64,
    step: f64,
    points: VecDeque<Point>,
}

/// The integrand, or its product with a tracked function, summed over the nodes in units of `exp(log_unit)`.
struct Channel {
    log_unit: f64,
    sum: f64,
    size: f64,
    /// As shares of `size`: the rule's error, the errors of the values, and what the rule barely resolves.
    rule: f64,
    noise: f64,
    rough: f64,
}

impl Point {
    fn term(&self, channel: usize) -> Scaled {
        let own = channel.checked_sub(1).and_then(|k| self.value.tracked.get(k));
        let own = own.copied().unwrap_or(Scaled::exact(f64::from(channel == 0)));
        Scaled { log_scale: own.log_scale + self.height, ..own }
    }

    fn log_size(&self, channel: usize) -> f64 {
        if channel == 0 {
            return self.height;
        }
        let term = self.term(channel);
        term.log_scale + magnitude(&term).ln()
    }
}

impl Mixing {
    /// The log of the density of log S, times S^power.
    pub fn log_weight(&self) -> impl Fn(f64) -> f64 {
        let (df, power) = (self.df, self.power);
        let constant = LN_2 + 0.5 * (0.5 * df / TAU).ln() - stirling_rest(0.5 * df);
        move |u| {
            let excess = match u.abs() < 0.05 {
                true => u * u * (3..12).rev().fold(1.0, |sum, k| 1.0 + 2.0 * u * sum / f64::from(k)),
                false => 0.5 * (2.0 * u).exp_m1() - u,
            };
            constant - df * excess + power * u
        }
    }

    pub fn integrate(&self, watch: &Watch, mut g: impl FnMut(Node) -> Outcome<Value>) -> Outcome<Mixture> {
        let weight = self.log_weight();
        let mut g = |node: Node| watch.check().and_then(|()| g(node));

        let peak = self.peak(|log_scale| {
            let value = g(Node { log_scale, log_weight: None, slack: 100.0 })?;
            Ok((weight(log_scale) + value.log).max(f64::NEG_INFINITY))
        })?;
        let Some((centre, height, sd)) = peak else {
            return Ok(Mixture { log: f64::NEG_INFINITY, ..Mixture::default() });
        };
        let mut mixture = Mixture { centre, ..Mixture::default() };
        let mut at = |t: f64, slack: f64| {
            let (log_scale, speed) = stretched(centre, t);
            let log_weight = weight(log_scale) + speed.ln();
            let value = g(Node { log_scale, log_weight: Some(log_weight), slack })?;
            Ok(Point { t, height: (log_weight + value.log).max(f64::NEG_INFINITY), value })
        };
        mixture.points.push_back(at(0.0, 1.0)?);
        let tol = self.tolerance.at(height + sd.ln() + 1.0).min(1e-3);
        let least = if self.is_smooth { 1e-6 } else { 1e-2 };
        let aim = tol.max((0.2 * mixture.points[0].value.error).min(least));
        let depth = (20.0 / aim).ln();
        let by_width = (depth / 1.06).sqrt() * (1.0 + STRETCH) / (PI * sd);
        // A step that moved with the problem would make the rule's error a little rough in it.
        mixture.step = ((-8.0 * by_width.hypot(depth / (TAU * STRIP)).log2()).round() / 8.0).exp2();
        let halvings = if self.visits_all { 0 } else { COARSER };
        mixture.step *= 2f64.powi(halvings);
        let harmless = if self.visits_all { 0.0 } else { 0.03 * aim };
        // Interpolated nodes are a little smoother than the truth, which the margin covers.
        let mut cut = 5.0 * harmless;
        for side in [1.0, -1.0] {
            cut += 2.0 * self.walk(&mut mixture, side, 0.1 * aim, &mut at)?;
        }
        for _ in 0..halvings {
            mixture.halve(harmless, &weight, &mut at)?;
        }
        loop {
            let channels = mixture.channels();
            let is_done = |own: &Channel| {
                own.rule <= tol.max((0.3 * own.noise).min(least)) || own.rough <= own.noise.min(0.1)
            };
            if channels.iter().all(is_done) || mixture.points.len() > MOST_NODES {
                mixture.finish(&channels, cut);
                return Ok(mixture);
            }
            mixture.halve(harmless, &weight, &mut at)?;
        }
    }

    /// The log scale near which `height` is greatest, its value there and the peak's sd. `None` if G is zero throughout.
    fn peak(&self, mut height: impl FnMut(f64) -> Outcome<f64>) -> Outcome<Option<(f64, f64, f64)>> {
        let mut at = |u: f64| height(u).map(|height| (u, height));
        let mut reach = (1.0 / (self.df + self.power)).sqrt().min(1.0);
        let mut best = at(0.5 * (self.power / self.df).ln_1p())?;
        let near = (1..=12).flat_map(|k| [-0.25, 0.25].map(|unit| unit * f64::from(k)));
        let mut others = near.chain([4.0, -4.0, 6.0, -8.0, -16.0, -64.0, -256.0, -FARTHEST]);
        while best.1 == f64::NEG_INFINITY {
            let Some(u) = others.next() else { return Ok(None) };
            best = at(u)?;
        }
        let mut ends = [at(best.0 - reach)?, best];
        let side = usize::from(ends[0].1 <= best.1);
        if side == 1 {
            ends[1] = at(best.0 + reach)?;
        }
        while ends[side].1 > best.1 && best.0.abs() < FARTHEST {
            // A box that is wider than need be costs more, so the steps toward one grow slowly.
            reach = if side == 0 { 2.0 * reach } else { (2.0 * reach).min(0.5f64.max(0.35 * best.0.abs())) };
            (ends[1 - side], best) = (best, ends[side]);
            ends[side] = at((best.0 + if side == 0 { -reach } else { reach }).clamp(-FARTHEST, FARTHEST))?;
        }
        for _ in 0..200 {
            let side = usize::from(ends[1].1 < ends[0].1);
            let (fall, gap) = (best.1 - ends[side].1, ends[side].0 - best.0);
            // Where G ends abruptly, the bracket would shrink for ever.
            if fall <= FALL + 1e-14 * best.1.abs() || (fall.is_infinite() && gap.abs() < 0.03 * reach) {
                break;
            }
            let next = at(best.0 + gap * (2.0 / fall).sqrt().max(0.3))?;
            if next.1 > best.1 {
                (ends[1 - side], best) = (best, next);
            } else {
                ends[side] = next;
            }
        }
        let slope = |end: (f64, f64)| (best.1 - end.1).clamp(0.0, FALL) / (best.0 - end.0).abs();
        let bend = 2.0 * (slope(ends[0]) + slope(ends[1])) / (ends[1].0 - ends[0].0);
        Ok(Some((best.0, best.1, bend.max(self.df + self.power).sqrt().recip())))
    }

    /// A node past the outermost two, from the line through them in S, which bounds a concave log G from above.
    fn beyond(&self, mixture: &Mixture, t: f64) -> Option<Point> {
        let (points, scale) =
            (&mixture.points, |t: f64| (stretched(mixture.centre, t).0 - mixture.centre).exp_m1());
        let count =
            Some(points.len()).filter(|&count| count > 1 && !self.visits_all && self.ceiling.is_none())?;
        let [last, before] = if t < 0.0 { [0, 1] } else { [count - 1, count - 2] }.map(|j| &points[j]);
        let reach = (scale(t) - scale(last.t)) / (scale(last.t) - scale(before.t));
        let doubt = last.value.error + before.value.error;
        let log = last.value.log + reach * (last.value.log - before.value.log + doubt);
        log.is_finite().then(|| self.point(mixture.centre, t, Value { log, ..last.value.clone() }))
    }

    fn point(&self, centre: f64, t: f64, value: Value) -> Point {
        let (log_scale, speed) = stretched(centre, t);
        Point { t, height: self.log_weight()(log_scale) + speed.ln() + value.log, value }
    }

    /// Adds nodes on one side until what lies beyond is under the share `cut`, and returns a bound on that share.
    fn walk(
        &self,
        mixture: &mut Mixture,
        side: f64,
        cut: f64,
        at: &mut impl FnMut(f64, f64) -> Outcome<Point>,
    ) -> Outcome<f64> {
        let first = &mixture.points[0];
        let mut last: Vec<f64> = (0..=first.value.tracked.len()).map(|k| first.log_size(k)).collect();
        let largest = |k: usize| mixture.points.iter().map(|p| p.log_size(k)).fold(f64::MIN, f64::max);
        let mut tops: Vec<f64> = (0..last.len()).map(largest).collect();
        let (mut beyond, mut slack) = (f64::INFINITY, 1.0);
        // What is left out is measured in the steps that the halvings will leave.
        let finer = if self.visits_all { 1.0 } else { 0.5f64.powi(COARSER) };
        for count in 1..=MOST_NODES {
            let t = side * mixture.step * count as f64;
            let bounded = self.beyond(mixture, t).filter(|point| point.height - tops[0] < (0.1 * cut).ln());
            let point = bounded.map_or_else(|| at(t, slack), Ok)?;
            let (log_scale, speed) = stretched(mixture.centre, point.t);
            // Toward zero G may level off, and leave only the fall of the weight.
            let slowest = if side < 0.0 {
                ((self.df + self.power) * speed * mixture.step * finer).recip().min(1e3)
            } else {
                0.0
            };
            (beyond, slack) = (0.0, f64::INFINITY);
            for (k, (last, top)) in last.iter_mut().zip(&mut tops).enumerate() {
                let size = point.log_size(k);
                *top = top.max(size);
                let (share, ratio) = ((size - *top).exp(), ((size - *last) * finer).exp());
                if share > 0.0 {
                    beyond = beyond.max(share * (ratio / (1.0 - ratio).max(0.0)).max(slowest));
                }
                (*last, slack) = (size, slack.min(0.1 / share).max(1.0));
            }
            if let Some(ceiling) = self.ceiling {
                let is_outward = side * (log_scale - 0.5 * (self.power / self.df).ln_1p()) > 0.0;
                let most = self.log_weight()(log_scale) + speed.ln() + ceiling - tops[0];
                beyond = beyond.max(if is_outward || most > 0.0 { most.exp() } else { 0.0 });
            }
            let is_last = beyond <= cut || point.t < -40.0;
            match side < 0.0 {
                true => mixture.points.push_front(point),
                false => mixture.points.push_back(point),
            }
            if is_last {
                break;
            }
        }
        Ok(beyond)
    }
}

/// A value whose error is unknown counts as it stands.
fn magnitude(term: &Scaled) -> f64 {
    term.value.abs() + if term.error.is_finite() { term.error } else { 0.0 }
}

/// log S at t, and its derivative.
fn stretched(centre: f64, t: f64) -> (f64, f64) {
    let rise = (-t).exp_m1();
    (centre + t - STRETCH * rise, 1.0 + STRETCH * (rise + 1.0))
}

impl Mixture {
    /// Each node's log scale and its share of the result.
    pub fn nodes(&self) -> impl Iterator<Item = (f64, f64)> + '_ {
        let share = |point: &Point| (point.height + self.step.ln() - self.log).exp();
        self.points.iter().map(move |point| (stretched(self.centre, point.t).0, share(point)))
    }

    /// log G between the outermost nodes, and a bound on the error of interpolating it.
    pub fn interpolate(&self, log_scale: f64) -> (f64, f64) {
        let start = (log_scale - self.centre).max(-((self.centre - log_scale).max(0.0) / STRETCH).ln_1p());
        let t = (0..12).fold(start, |t, _| {
            let (u, speed) = stretched(self.centre, t);
            t - (u - log_scale) / speed
        });
        self.interpolate_at((t - self.points[0].t) / self.step)
    }

    /// At a place counted in steps. Newton's polynomial takes in the nearest nodes, for as long as its terms shrink.
    fn interpolate_at(&self, place: f64) -> (f64, f64) {
        let mut span = (place.round() as usize).min(self.points.len() - 1)..0;
        span.end = span.start;
        let (mut places, mut differences, mut terms) = ([0.0; STENCIL], [0.0; STENCIL], [f64::INFINITY; 3]);
        let (mut value, mut product, mut best) = (0.0, 1.0, (0.0, f64::INFINITY));
        for order in 0..STENCIL.min(self.points.len()) {
            let is_left = span.start > 0
                && order > 0
                && (span.end == self.points.len()
                    || place - (span.start - 1) as f64 <= span.end as f64 - place);
            span = if is_left { span.start - 1..span.end } else { span.start..span.end + 1 };
            let j = if is_left { span.start } else { span.end - 1 };
            (places[order], differences[order]) = (j as f64, self.points[j].value.log);
            for i in (0..order).rev() {
                differences[i] = (differences[i + 1] - differences[i]) / (places[order] - places[i]);
            }
            terms[order % 3] = if order == 0 { f64::INFINITY } else { (product * differences[0]).abs() };
            (value, product) = (value + product * differences[0], product * (place - places[order]));
            let error = terms.iter().sum::<f64>();
            best = if error < best.1 { (value, error) } else { best };
        }
        best
    }

    /// A new node is interpolated if its error is then under the share `harmless` of the integrand's peak.
    fn halve(
        &mut self,
        harmless: f64,
        weight: &impl Fn(f64) -> f64,
        at: &mut impl FnMut(f64, f64) -> Outcome<Point>,
    ) -> Outcome<()> {
        let top = self.points.iter().map(|point| point.height).fold(f64::MIN, f64::max);
        let between = |j: usize| {
            let (a, b) = (&self.points[j], &self.points[j + 1]);
            let (t, share) = (a.t + 0.5 * self.step, (a.height.max(b.height) - top).exp());
            let (log, doubt) = if harmless > 0.0 { self.interpolate_at(j as f64 + 0.5) } else { (0.0, 1.0) };
            let (log_scale, speed) = stretched(self.centre, t);
            let height = weight(log_scale) + speed.ln() + log;
            if (height - top).exp() * doubt.exp_m1() < harmless && doubt < 1.0 {
                let near = if a.height > b.height { &a.value } else { &b.value };
                return Ok(Point {
                    t,
                    height,
                    value: Value { log, error: near.error + doubt, ..near.clone() },
                });
            }
            at(t, if a.value.tracked.is_empty() { (0.1 / share).max(1.0) } else { 1.0 })
        };
        let mut added = (0..self.points.len() - 1).map(between).collect::<Outcome<Vec<_>>>()?.into_iter();
        self.points = std::mem::take(&mut self.points)
            .into_iter()
            .flat_map(|own| [Some(own), added.next()])
            .flatten()
            .collect();
        self.step *= 0.5;
        Ok(())
    }

    /// Where log G is -y exp(-rate j) at node j, G has an edge at which y is about 1, and the rule misses about
    /// exp(-pi^2 / rate) of a node there. Second differences give y and the rate.
    fn edges(&self, log_unit: f64) -> f64 {
        let log = |j: usize| self.points[j].value.log;
        let bend = |j: usize| (log(j - 1) - 2.0 * log(j) + log(j + 1)).abs() + 1e-13 * (1.0 + log(j).abs());
        let each = (1..self.points.len().saturating_sub(2)).map(|j| {
            let (less, more) = (bend(j).min(bend(j + 1)), bend(j).max(bend(j + 1)));
            let y = more * more * less / (more - less).powi(2);
            let height = self.points[j].height.max(self.points[j + 1].height);
            y.min(1.0).powi(4) * (height - log_unit - PI * PI / (more / less).ln()).exp()
        });
        each.filter(|missed| missed.is_finite()).sum()
    }

    fn channels(&self) -> Vec<Channel> {
        let count = self.points.iter().map(|point| point.value.tracked.len()).max().unwrap_or(0);
        (0..=count).map(|channel| self.channel(channel)).collect()
    }

    fn channel(&self, channel: usize) -> Channel {
        const R: f64 = FRAC_1_SQRT_2;
        const COSINES: [f64; 8] = [1.0, R, 0.0, -R, -1.0, -R, 0.0, R];
        let log_unit = self.points.iter().map(|point| point.log_size(channel)).fold(f64::MIN, f64::max);
        let (mut sum, mut size, mut noise, mut waves) = (0.0, f64::MIN_POSITIVE, 0.0, [[0.0; 2]; 3]);
        for (j, point) in self.points.iter().enumerate() {
            let term = point.term(channel).at_scale(log_unit);
            (sum, size, noise) = (sum + term.value, size + magnitude(&term), noise + term.error);
            noise += if term.value == 0.0 { 0.0 } else { term.value.abs() * point.value.error };
            for (wave, eighths) in waves.iter_mut().zip([2, 3, 4]) {
                wave[0] += term.value * COSINES[j * eighths % 8];
                wave[1] += term.value * COSINES[(j * eighths + 6) % 8];
            }
        }
        // The transform at a half, three quarters and the whole of Nyquist's frequency. The last holds its own alias.
        let [low, middle, high] = waves.map(|wave| wave[0].hypot(wave[1]) / size);
        let decay = (middle / low).max(0.5 * high / middle).min(1.0);
        let (level, rough) = ((middle * decay).max(0.5 * high), middle.max(high));
        // A slower decay may hide under that level.
        let edges = if channel == 0 { 100.0 * self.edges(log_unit) / size } else { 0.0 };
        let rule = (level * (20.0 * decay.powi(4) + 1e-4) + edges.min(0.1 * level)).min(2.0 * rough);
        Channel { log_unit, sum, size, rule, noise: noise / size, rough }
    }

    fn finish(&mut self, channels: &[Channel], cut: f64) {
        let main = &channels[0];
        self.log = main.log_unit + main.sum.ln() + self.step.ln();
        self.rule_error = cut + channels.iter().map(|own| own.rule).fold(0.0, f64::max);
        let (mut error, mut random) = (0.0, 0.0);
        for (point, (_, share)) in self.points.iter().zip(self.nodes()).filter(|own| own.1 .1 > 0.0) {
            error += share * point.value.error.exp_m1();
            random += share * point.value.random_error;
        }
        // The sum of the errors on the scale of G overflows long before the largest of them does.
        let worst = self.points.iter().map(|point| point.value.error).fold(0.0, f64::max);
        let rounding = 16.0 * f64::EPSILON * (4.0 + self.log.abs());
        self.error = error.ln_1p().min(worst) + main.rule + cut + rounding;
        self.random_error = random.min(self.error);
        let mean = |own: &Channel| Scaled {
            value: own.sum / main.sum,
            error: own.size * (own.rule + own.noise + cut + self.error) / main.sum,
            log_scale: own.log_unit - main.log_unit,
        };
        self.tracked = channels[1..].iter().map(mean).collect();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::numeric::gamma::log_rise;

    /// G = S^m exp(-q S^2 / 2) rises, falls or both, and has a closed form however tiny it is.
    #[test]
    fn gamma_integrals_are_within_their_error() {
        for df in [0.05, 0.3, 1.0, 4.5, 111.0, 1e6, 1e14] {
            for (m, q) in [(0.0, 0.0), (0.0, 140.0), (300.0, 0.0), (3.0, 1e12), (2000.0, 2500.0)] {
                let tolerance = Tolerance::Relative(1e-11);
                let mixing =
                    Mixing { df, power: 0.0, tolerance, is_smooth: false, visits_all: false, ceiling: None };
                let g = |Node { log_scale: u, .. }| {
                    Ok(Value { log: m * u - 0.5 * q * (2.0 * u).exp(), ..Value::default() })
                };
                let got = mixing.integrate(&Watch::default(), g).unwrap();
                let want = log_rise(0.5 * df, 0.5 * m) - 0.5 * (df + m) * (q / df).ln_1p();
                assert!((got.log - want).abs() <= got.error + 1e-15 * m, "{df} {m} {q}: {} {want}", got.log);
                assert!(got.error < 2e-11 * want.abs().max(1.0), "{df} {m} {q}: {}", got.error);
            }
        }
    }
}
