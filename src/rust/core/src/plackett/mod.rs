//! The mass of a box of up to five standard normal coordinates, by Plackett's (1954) identity: its derivative in a
//! correlation is a signed sum, over that pair's corners, of their density times the mass of the others given them.
//!
//! As in Genz (2004), one coordinate's correlations grow from zero along a line. The variable of integration here is
//! Fisher's z of its multiple correlation, in which the integrand stays smooth as the matrix nears a singular one. The
//! nodes of a Gauss rule fill the vector lanes.

mod planes;

pub use planes::Planes;

use crate::interval::Interval;
use crate::numeric::chebyshev::fit;
use crate::numeric::lanes::{Lanes, LANES};
use crate::numeric::normal::{scaled_tail, DENSITY_AT_ZERO};
use crate::numeric::quadrature::gauss_legendre;
use crate::{lanes, vectorised};
use std::f64::consts::TAU;
use std::sync::OnceLock;

pub const MOST: usize = 5;
pub type Square = [[f64; MOST]; MOST];

/// The longest panel that is tried, and the most that one integral may take.
const LONGEST: f64 = 1.5;
const MOST_PANELS: usize = 48;
/// A bound beyond this is as good as infinite.
const FAR: f64 = 38.0;
/// From this relative error, three coordinates and more take half as many nodes.
const LOOSE: f64 = 2e-6;
/// The relative error of the shorter polynomial for the tail, which goes with them.
const SHORT_TAIL: f64 = 5e-8;
/// The normal tail times exp(z^2 / 2) is t times a polynomial in t = POLE / (POLE + z).
const POLE: f64 = 5.0;

#[derive(Clone, Copy)]
pub struct Standard {
    pub n: usize,
    pub sides: [Interval; MOST],
    pub correlations: Square,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Mass {
    pub value: f64,
    /// That of the rules.
    pub error: f64,
    /// The sum of the sizes of the terms, to which the rounding is in proportion.
    pub size: f64,
}

/// An integral may be off by `absolute`, and by the share `relative` of the terms so far.
#[derive(Clone, Copy)]
pub struct Allowed {
    pub absolute: f64,
    pub relative: f64,
}

/// A Gauss rule on [0, 1], and the weights that give the last two Legendre coefficients.
struct Rule {
    count: usize,
    nodes: Lanes,
    weights: Lanes,
    last: [Lanes; 2],
    /// The least share of those coefficients that counts as error.
    doubt: f64,
}

struct Tables {
    fine: Rule,
    coarse: Rule,
    tail: [f64; 26],
    short_tail: [f64; 12],
}

fn tables() -> &'static Tables {
    static TABLES: OnceLock<Tables> = OnceLock::new();
    let scaled = |x: f64| match 0.5 * (x + 1.0) {
        t if t > 0.0 => scaled_tail(POLE / t - POLE) / t,
        _ => DENSITY_AT_ZERO / POLE,
    };
    TABLES.get_or_init(|| Tables {
        fine: Rule::new(LANES, 1e-5),
        coarse: Rule::new(LANES / 2, 3e-3),
        tail: fit(scaled),
        short_tail: fit(scaled),
    })
}

impl Rule {
    fn new(count: usize, doubt: f64) -> Self {
        let rule = gauss_legendre(count);
        let x = lanes!(i => rule.nodes[i % count]);
        let weights = lanes!(i => rule.weights.get(i).map_or(0.0, |weight| 0.5 * weight));
        let mut pair = [Lanes::from(1.0), x];
        for k in (1..count - 1).map(|k| k as f64) {
            pair = [pair[1], (x * pair[1] * (2.0 * k + 1.0) - pair[0] * k) / (k + 1.0)];
        }
        let last = pair.map(|legendre| legendre * weights * (2 * count - 1) as f64);
        Self { count, nodes: x * 0.5 + 0.5, weights, last, doubt }
    }

    #[inline(always)]
    fn add(&self, values: Lanes, sign: f64, panel: &mut Mass) {
        let size = (values * self.weights).sum();
        let tail = (values * self.last[0]).sum().abs() + (values * self.last[1]).sum().abs();
        panel.value += sign * size;
        panel.size += size;
        panel.error += self.error(tail, size);
    }

    /// A Gauss rule's error is a coefficient of twice the last degree, so about the square of the last, which is `tail`.
    #[inline(always)]
    fn error(&self, tail: f64, size: f64) -> f64 {
        tail * (10.0 * tail / size).min(1.0).max(self.doubt)
    }

    /// `terms` adds each of the integrand's terms at the nodes, and returns any error that they bring with them.
    #[inline(always)]
    fn integrate(
        &self,
        (from, to): (f64, f64),
        allowed: Allowed,
        total: &mut Mass,
        terms: impl Fn(Lanes, &mut Mass) -> f64,
    ) {
        let (mut at, mut length) = (from, (to - from) / f64::from(((to - from) / LONGEST) as u32 + 1));
        for _ in 0..MOST_PANELS {
            let is_last = at + 1.01 * length >= to;
            length = if is_last { to - at } else { length };
            let mut panel = Mass::default();
            let inherited = terms(self.nodes.fma(length, at), &mut panel);
            let room = allowed.absolute + allowed.relative * (total.size + length * panel.size);
            if length * panel.error > room && panel.error > inherited && panel.error > 1e-16 * panel.size {
                length *= 0.5;
                continue;
            }
            total.value += length * panel.value;
            total.size += length * panel.size;
            total.error += length * (panel.error + inherited);
            if is_last {
                return;
            }
            at += length;
            length = if length * panel.error < 1e-3 * room { LONGEST.min(2.0 * length) } else { length };
        }
        total.error = f64::INFINITY;
    }
}

/// The finite ends of a side, each with its sign in the mass.
#[inline(always)]
fn ends(side: Interval) -> impl Iterator<Item = (f64, f64)> {
    [(side.lower, -1.0), (side.upper, 1.0)].into_iter().filter(|end| end.0.abs() < FAR)
}

fn line(side: Interval) -> f64 {
    let (near, far) = (side.lower.max(-side.upper), side.upper.max(-side.lower));
    if side.width * far.max(1.0) < 0.5 {
        return side.truncated().log_mass().exp();
    }
    let tail = |z: f64| if z < FAR { scaled_tail(z) * (-0.5 * z * z).exp() } else { 0.0 };
    (if near < 0.0 { 1.0 - tail(-near) } else { tail(near) }) - tail(far)
}

/// P(Z > z), for z >= 0.
#[inline(always)]
fn tail<const N: usize>(z: Lanes, series: &[f64; N]) -> Lanes {
    let t = Lanes::from(POLE) / (z + POLE);
    t * t.fma(2.0, -1.0).polynomial(series) * (z * z * -0.5).exp()
}

/// The mass of a side under normal laws with these means and inverse sds, as a difference of two terms.
#[inline(always)]
fn lines<const N: usize>(side: Interval, mean: Lanes, scale: Lanes, series: &[f64; N]) -> (Lanes, Lanes) {
    let (lower, upper) = ((-mean + side.lower) * scale, (-mean + side.upper) * scale);
    let near = lower.max(-upper);
    let beyond = tail(near.abs(), series);
    let far = if side.width.is_finite() { tail(upper.max(-lower), series) } else { Lanes::ZERO };
    (near.below(0.0, -beyond + 1.0, beyond), far)
}

/// Up to this correlation the variable of integration is (exp(z) - 1) / 2, which needs no logarithm.
const SHORT: f64 = 0.8;

/// That variable, or else Fisher's z, at a correlation of r >= 0.
#[inline(always)]
fn variable_at(r: f64, is_short: bool) -> f64 {
    let growth = (1.0 + r) / (1.0 - r);
    if is_short {
        r / ((1.0 - r) * (growth.sqrt() + 1.0))
    } else {
        0.5 * growth.ln()
    }
}

/// At values of that variable, the integrand of corner (h, k) is the third result times the exponential of minus
/// (h - k)^2 / 8 times the first and (h + k)^2 / 8 times the second.
#[inline(always)]
fn corner_terms(z: Lanes, is_short: bool) -> [Lanes; 3] {
    let x = if is_short { z.fma(2.0, 1.0) } else { z.exp() };
    let (square, up) = (x * x, x.fma(x, 1.0));
    let inverse = (square * up).recip();
    let speed = if is_short { Lanes::from(2.0) } else { x };
    [up, up.fma(inverse, 1.0), square * inverse * speed * (2.0 / TAU)]
}

/// Two coordinates. The integral starts at correlation zero or, where that would cancel, at the nearer of -1 and 1.
fn plane(first: Interval, second: Interval, r: f64, allowed: Allowed, from_one: bool) -> Mass {
    let (second, rule) = (if r < 0.0 { second.times(-1.0) } else { second }, &tables().fine);
    let growth = (1.0 + r.abs()) / (1.0 - r.abs());
    let is_short = r.abs() <= SHORT && !from_one;
    let end = variable_at(r.abs(), is_short);
    let start = match from_one {
        true => first.meet(&second).map_or(0.0, line),
        false => line(first) * line(second),
    };
    let mut total = Mass { value: start, error: 0.0, size: start };
    let (mut corners, mut count) = ([(0.0, 0.0, 0.0); 4], 0);
    for (h, one) in ends(first) {
        for (k, other) in ends(second) {
            corners[count] = (0.125 * (h - k) * (h - k), 0.125 * (h + k) * (h + k), one * other);
            count += 1;
        }
    }
    if count == 0 || (r == 0.0 && !from_one) {
        return total;
    }
    for corners in corners[..count].chunks(if from_one { 1 } else { 4 }) {
        let (steep, shallow, _) = corners[0];
        let (range, direction) = match from_one {
            true => ((end, (0.5 * (growth + (40.0 + shallow / growth) / steep).ln()).min(end + 40.0)), -1.0),
            false => ((0.0, end), 1.0),
        };
        vectorised!(rule.integrate(
            range,
            allowed,
            &mut total,
            #[inline(always)]
            |z, panel| {
                let [up, down, weight] = corner_terms(z, is_short);
                for &(steep, shallow, sign) in corners {
                    rule.add(up.fma(-steep, down * -shallow).exp() * weight, direction * sign, panel);
                }
                0.0
            }
        ));
    }
    total
}

/// The inverse of the leading `n` rows and columns, by Gauss and Jordan's method. `None` unless they are definite.
#[inline]
pub fn inverse(mut a: Square, n: usize) -> Option<Square> {
    if n == 2 {
        let determinant =
            Some(a[0][0] * a[1][1] - a[0][1] * a[1][0]).filter(|own| *own > 0.0 && a[0][0] > 0.0)?;
        let scale = determinant.recip();
        (a[0][0], a[1][1], a[0][1], a[1][0]) =
            (a[1][1] * scale, a[0][0] * scale, -a[0][1] * scale, -a[1][0] * scale);
        return Some(a);
    }
    (0..n).try_for_each(|k| exchange(&mut a, k, n)).map(|()| a)
}

/// One step of that method. `None` unless its pivot is positive.
#[inline]
pub fn exchange(a: &mut Square, k: usize, n: usize) -> Option<()> {
    let pivot = Some(a[k][k].recip()).filter(|pivot| *pivot > 0.0 && pivot.is_finite())?;
    a[k][k] = 1.0;
    a[k] = a[k].map(|x| x * pivot);
    let row = a[k];
    for i in (0..n).filter(|&i| i != k) {
        let factor = std::mem::take(&mut a[i][k]);
        a[i].iter_mut().zip(row).for_each(|(x, own)| *x -= factor * own);
    }
    Some(())
}

impl Standard {
    /// The last coordinate takes the place of k, which is kept just past the end.
    #[inline(always)]
    pub fn without(&self, k: usize) -> Self {
        let last = self.n - 1;
        let mut from = [0, 1, 2, 3, 4];
        from.swap(k, last);
        let mut rest = Self { n: last, ..*self };
        for i in 0..self.n {
            rest.sides[i] = self.sides[from[i]];
            (0..self.n).for_each(|j| rest.correlations[i][j] = self.correlations[from[i]][from[j]]);
        }
        rest
    }

    /// The others, given that coordinate k is `x`, and their sds. The last takes the place of k.
    #[inline(always)]
    pub fn given(&self, k: usize, x: f64) -> (Self, [f64; MOST]) {
        let mut rest = self.without(k);
        let r = rest.correlations[rest.n];
        let mut sds = [1.0; MOST];
        (0..rest.n).for_each(|i| sds[i] = ((1.0 - r[i]) * (1.0 + r[i])).sqrt());
        for i in 0..rest.n {
            rest.sides[i] = rest.sides[i].from(r[i] * x).times(sds[i].recip());
            for j in (0..rest.n).filter(|&j| j != i) {
                rest.correlations[i][j] = (rest.correlations[i][j] - r[i] * r[j]) / (sds[i] * sds[j]);
            }
        }
        (rest, sds)
    }

    /// Tries the cheapest formula first, and others while `judge` refuses the result. The rules aim at the share
    /// `relative` of the mass.
    #[inline]
    pub fn mass<T>(&self, relative: f64, judge: impl Fn(&Mass) -> Option<T>) -> Option<(Mass, T)> {
        let judged = |mass: Mass| judge(&mass).map(|verdict| (mass, verdict));
        let allowed = Allowed { absolute: 0.0, relative: 0.1 * relative };
        let first = self.within(allowed);
        let tighter =
            || Allowed { relative: allowed.relative * (first.value / first.size).max(1e-5), ..allowed };
        let again = || judge(&Mass { error: 0.0, ..first }).and_then(|_| judged(self.within(tighter())));
        judged(first).or_else(again).or_else(|| match self.n {
            2 => judged(plane(self.sides[0], self.sides[1], self.correlations[0][1], allowed, true)),
            3 => {
                let (inverse, tried) = (inverse(self.correlations, 3)?, self.loosest()?.0);
                (0..3).filter(|&k| k != tried).find_map(|k| judged(self.along(k, inverse[k][k], tighter())))
            }
            _ => None,
        })
    }

    #[inline]
    pub fn within(&self, allowed: Allowed) -> Mass {
        let exact = |value: f64| Mass { value, error: 0.0, size: value };
        match self.n {
            0 => exact(1.0),
            1 => exact(line(self.sides[0])),
            2 => plane(self.sides[0], self.sides[1], self.correlations[0][1], allowed, false),
            _ => match self.loosest() {
                Some((k, inflation)) => self.along(k, inflation, allowed),
                None => Mass { error: f64::INFINITY, ..exact(0.0) },
            },
        }
    }

    /// The coordinate that the others explain least, and the inverse of the share of its variance that they leave.
    fn loosest(&self) -> Option<(usize, f64)> {
        let inverse = inverse(self.correlations, self.n)?;
        (0..self.n).map(|k| (k, inverse[k][k])).min_by(|a, b| a.1.total_cmp(&b.1))
    }

    /// Coordinate k starts independent of the rest, and its correlations grow together.
    fn along(&self, k: usize, inflation: f64, allowed: Allowed) -> Mass {
        let (rest, Tables { fine, coarse, tail, short_tail }) = (self.without(k), tables());
        let (own, r) = (self.sides[k], rest.correlations[rest.n]);
        let (alone, others) = (line(own), rest.within(allowed));
        let mut total =
            Mass { value: alone * others.value, error: alone * others.error, size: alone * others.size };
        // Any number that is at least the multiple correlation, and not far above it, would serve.
        let reach = (1.0 - inflation.recip()).max(1e-4).sqrt();
        let is_loose = allowed.relative >= LOOSE;
        let rule = if is_loose { coarse } else { fine };
        let room = allowed.absolute + allowed.relative * total.size;
        vectorised!(rule.integrate(
            (0.0, reach.atanh()),
            allowed,
            &mut total,
            #[inline(always)]
            |z, panel| {
                let share = ((z + z).exp() + 1.0).recip();
                let t = share.fma(-2.0, 1.0) / reach;
                let speed = share * (-share + 1.0) * (4.0 / (TAU * reach));
                let mut inherited = 0.0;
                for j in (0..rest.n).filter(|&j| r[j] != 0.0) {
                    let rho = t * r[j];
                    let scale = ((-rho + 1.0) * (rho + 1.0)).sqrt().recip();
                    for (y, one) in ends(rest.sides[j]) {
                        // Given y, the others are `inner`, and have the correlations `link` with coordinate k.
                        let (inner, sds) = rest.given(j, y);
                        let mut link = [Lanes::ZERO; MOST - 2];
                        for i in 0..inner.n {
                            let from = if i == j { inner.n } else { i };
                            link[i] = t * scale * ((r[from] - r[j] * rest.correlations[j][from]) / sds[i]);
                        }
                        let weight = scale * speed * r[j].abs();
                        let spread = link[0].fma(-link[0], 1.0).sqrt().recip();
                        if inner.n == 1 && is_loose {
                            // The short rule leaves room in the lanes for both ends.
                            let x = lanes!(i => if i < LANES / 2 { own.lower } else { own.upper })
                                .max(-1e3)
                                .min(1e3);
                            let gap = rho.fma(-y, x) * scale;
                            let (near, far) = lines(inner.sides[0], link[0] * gap, spread, short_tail);
                            let density = (gap.fma(gap, y * y) * -0.5).exp() * weight;
                            let values = density * (near - far).max(0.0);
                            rule.add(values, -one * r[j].signum(), panel);
                            rule.add(lanes!(i => values[i ^ (LANES / 2)]), one * r[j].signum(), panel);
                            inherited += SHORT_TAIL * (density * (near + far)).largest() * 2.0;
                            continue;
                        }
                        for (x, other) in ends(own) {
                            let (gap, sign) = (rho.fma(-y, x) * scale, one * other * r[j].signum());
                            let density = (gap.fma(gap, y * y) * -0.5).exp() * weight;
                            if inner.n == 1 {
                                let (near, far) = lines(inner.sides[0], link[0] * gap, spread, tail);
                                rule.add(density * (near - far).max(0.0), sign, panel);
                                panel.size += 2.0 * (density * far * rule.weights).sum();
                                continue;
                            }
                            let most = (density * rule.weights).sum();
                            if density.largest() < 0.01 * room {
                                inherited += density.largest();
                                continue;
                            }
                            let allowed = Allowed { absolute: 0.05 * room / most, ..allowed };
                            let [values, errors, sizes] = inner.at_nodes(&link, &gap, rule.count, allowed);
                            rule.add(density * values.max(0.0), sign, panel);
                            inherited += (density * errors * rule.weights).sum();
                            panel.size += (density * (sizes - values) * rule.weights).sum();
                        }
                    }
                }
                inherited
            }
        ));
        total
    }

    /// The values, errors and sizes of the masses given one more coordinate, which is `x` and has the correlations
    /// `link` with these.
    #[inline(never)]
    fn at_nodes(&self, link: &[Lanes; MOST - 2], x: &Lanes, count: usize, allowed: Allowed) -> [Lanes; 3] {
        let (mut wider, mut results) = (Self { n: self.n + 1, ..*self }, [Lanes::ZERO; 3]);
        for lane in 0..count {
            (0..self.n).for_each(|i| wider.correlations[self.n][i] = link[i][lane]);
            let mass = wider.given(self.n, x[lane]).0.within(allowed);
            [results[0][lane], results[1][lane], results[2][lane]] = [mass.value, mass.error, mass.size];
        }
        results
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_vector_tail_is_good_to_rounding() {
        for k in 0..200 {
            let z = lanes!(i => (k * LANES + i) as f64 / 100.0);
            let (got, short) = (tail(z, &tables().tail), tail(z, &tables().short_tail));
            for i in 0..LANES {
                let want = line(Interval::new(z[i], f64::INFINITY));
                assert!((got[i] / want - 1.0).abs() < 4e-15, "{}", z[i]);
                assert!((short[i] / want - 1.0).abs() < SHORT_TAIL, "{}", z[i]);
            }
        }
    }

    #[test]
    fn an_orthant_with_correlations_of_a_half_holds_one_of_the_orders() {
        for n in 1..=MOST {
            let correlations =
                std::array::from_fn(|i| std::array::from_fn(|j| if i == j { 1.0 } else { 0.5 }));
            let orthant = Standard { n, sides: [Interval::new(0.0, f64::INFINITY); MOST], correlations };
            let mass = orthant.within(Allowed { absolute: 0.0, relative: 1e-12 });
            assert!((mass.value * (n + 1) as f64 - 1.0).abs() < 1e-13, "{n}");
        }
    }
}
