//! The normal tail and its inverse in vector lanes, to about twelve digits at any depth.
//! The polynomials are fitted to the scalar functions on first use.

use super::chebyshev::fit;
use super::lanes::Lanes;
use super::normal::{scaled_tail, tail_quantile, DENSITY_AT_ZERO, LOG_ROOT_2PI};
use std::sync::OnceLock;

/// The tail is a polynomial in (POLE - z) / (POLE + z), times POLE / (POLE + z).
const POLE: f64 = 5.0;
/// With r = sqrt(-2 log p), the quantile is r times a polynomial in (r - PIVOT) / (r + PIVOT), up to DEEP.
const PIVOT: f64 = 2.2;
const DEEP: f64 = 9.0;
/// That ratio just short of the median and at DEEP, and the middle and half width of its range.
const ENDS: [f64; 2] = [(1.17 - PIVOT) / (1.17 + PIVOT), (DEEP - PIVOT) / (DEEP + PIVOT)];
const MIDDLE: f64 = 0.5 * (ENDS[1] + ENDS[0]);
const SPAN: f64 = 0.5 * (ENDS[1] - ENDS[0]);
/// Below this width, times the distance from the mean, a draw is uniform and weighted by the density.
const NARROW: f64 = 1e-3;

pub struct Tails<const TAIL: usize = 18, const QUANTILE: usize = 22> {
    tail: [f64; TAIL],
    quantile: [f64; QUANTILE],
}

/// A draw from an interval, and its weight `scaled * exp(-depth)`, whose mean is the interval's mass.
pub struct Drawn {
    pub z: Lanes,
    pub scaled: Lanes,
    pub depth: Lanes,
}

/// The masses about an interval, each divided by `exp(-depth)`.
struct Split {
    below: Lanes,
    inside: Lanes,
    above: Lanes,
    depth: Lanes,
}

pub fn tails() -> &'static Tails {
    static TAILS: OnceLock<Tails> = OnceLock::new();
    TAILS.get_or_init(Tails::fitted)
}

/// The relative error of `quick_tails`.
pub const QUICK_ERROR: f64 = 2e-8;

/// For a sampler whose time goes mostly to them.
pub fn quick_tails() -> &'static Tails<12, 14> {
    static TAILS: OnceLock<Tails<12, 14>> = OnceLock::new();
    TAILS.get_or_init(Tails::fitted)
}

impl<const TAIL: usize, const QUANTILE: usize> Tails<TAIL, QUANTILE> {
    fn fitted() -> Self {
        Self {
            tail: fit(|x| match 0.5 * (x + 1.0) {
                t if t > 0.0 => scaled_tail(POLE / t - POLE) / t,
                _ => DENSITY_AT_ZERO / POLE,
            }),
            quantile: fit(|x| {
                let ratio = MIDDLE + SPAN * x;
                let r = PIVOT * (1.0 + ratio) / (1.0 - ratio);
                tail_quantile(0.5 * r * r) / r
            }),
        }
    }

    /// P(Z > z) * exp(z^2 / 2), for z >= 0.
    #[inline(always)]
    fn scaled_tail(&self, z: Lanes) -> Lanes {
        let t = Lanes::from(POLE) / (z + POLE);
        t * t.fma(2.0, -1.0).polynomial(&self.tail)
    }

    /// The z with P(Z > z) = exp(-depth), for depth >= log 2.
    #[inline(always)]
    fn quantile(&self, depth: Lanes) -> Lanes {
        let r = (depth + depth).sqrt();
        let shallow =
            r * ((r - PIVOT) / (r + PIVOT)).fma(1.0 / SPAN, -MIDDLE / SPAN).polynomial(&self.quantile);
        if !Lanes::from(DEEP).any_below(r) {
            return shallow;
        }
        let mut z = ((depth - r.ln() - LOG_ROOT_2PI) * 2.0).max(1.0).sqrt();
        for _ in 0..2 {
            let tail = self.scaled_tail(z);
            z += (tail.ln() + z.fma(z * -0.5, depth)) * tail * (1.0 / DENSITY_AT_ZERO);
        }
        r.below(DEEP, shallow, z)
    }

    /// For `upper >= |lower|`, or no upper bound.
    #[inline(always)]
    fn split(&self, lower: Lanes, upper: Option<Lanes>) -> Split {
        let (near, inner) = (lower.max(0.0), lower.min(0.0));
        let tail = self.scaled_tail(lower.abs()) * (inner * inner * -0.5).exp();
        let above = match upper {
            Some(upper) => self.scaled_tail(upper) * ((near - upper) * (near + upper) * 0.5).exp(),
            None => Lanes::ZERO,
        };
        let inside = lower.below(0.0, -tail + 1.0, tail) - above;
        Split { below: lower.below(0.0, tail, 1.0), inside, above, depth: near * near * 0.5 }
    }

    /// The mass of an interval with at least one finite bound, as `scaled * exp(-depth)`.
    #[inline(always)]
    pub fn mass(&self, lower: Lanes, upper: Lanes) -> (Lanes, Lanes) {
        let closed = lower[0].is_finite() && upper[0].is_finite();
        let split = self.split(lower.max(-upper), if closed { Some(upper.max(-lower)) } else { None });
        (split.inside, split.depth)
    }

    /// The densities at the two bounds, given the interval. One bound at least is finite.
    #[inline(always)]
    pub fn densities(&self, lower: Lanes, upper: Lanes, width: f64) -> [Lanes; 2] {
        let (scaled, depth) =
            if width < 0.03 { self.mass_of_any(lower, upper, width.into()) } else { self.mass(lower, upper) };
        let (mut densities, scale) = ([Lanes::ZERO; 2], scaled.recip() * DENSITY_AT_ZERO);
        for (density, bound) in densities.iter_mut().zip([lower, upper]) {
            if bound[0].is_finite() {
                *density = bound.fma(bound * -0.5, depth).exp() * scale;
            }
        }
        densities
    }

    /// `mass` for finite bounds at any distance. The mass is zero where `width` is negative.
    #[inline(always)]
    pub fn mass_of_any(&self, lower: Lanes, upper: Lanes, width: Lanes) -> (Lanes, Lanes) {
        let (near, far, width) = (lower.max(-upper), upper.max(-lower), width.max(0.0));
        let split = self.split(near, Some(far.max(near.abs())));
        // Where the two tails would cancel, the density is expanded about the middle.
        let (middle, spread) = (width.fma(0.5, near), width * far.max(1.0));
        let (m, w) = (middle * middle, width * width);
        let series = w.fma(m.fma(m - 6.0, 3.0) * (1.0 / 1920.0), (m - 1.0) * (1.0 / 24.0)).fma(w, 1.0);
        (
            spread.below(0.03, series * width * DENSITY_AT_ZERO, split.inside),
            spread.below(0.03, m * 0.5, split.depth),
        )
    }

    /// The `u` quantile of a split, from whichever tail is the smaller.
    #[inline(always)]
    fn invert(&self, split: &Split, u: Lanes, complement: Lanes) -> Lanes {
        let (left, right) = (u.fma(split.inside, split.below), complement.fma(split.inside, split.above));
        let z = self.quantile(split.depth - left.min(right).ln());
        left.below(right, -z, z)
    }

    /// `draw` above each of many `bounds`, which the draws replace. `uniforms` is used up, and `weigh` gets each block's
    /// `scaled` and `depth`. Three short loops overlap their turns far better than one long one.
    #[inline(always)]
    pub fn draw_above(
        &self,
        bounds: &mut [Lanes],
        uniforms: &mut [Lanes],
        depths: &mut [Lanes],
        mut weigh: impl FnMut(usize, Lanes, Lanes),
    ) {
        for (block, ((bound, u), depth)) in
            bounds.iter_mut().zip(&mut *uniforms).zip(&mut *depths).enumerate()
        {
            let split = self.split(*bound, None);
            let (left, right) = (u.fma(split.inside, split.below), (-*u + 1.0) * split.inside);
            (*bound, *u, *depth) = (left.below(right, -1.0, 1.0), left.min(right), split.depth);
            weigh(block, split.inside, split.depth);
        }
        for (depth, tail) in depths.iter_mut().zip(uniforms) {
            *depth = *depth - tail.ln();
        }
        for (side, depth) in bounds.iter_mut().zip(depths) {
            *side = *side * self.quantile(*depth);
        }
    }

    /// The `u` quantile of the standard normal.
    #[inline(always)]
    pub fn normal(&self, u: Lanes) -> Lanes {
        let whole = Split { below: Lanes::ZERO, inside: 1.0.into(), above: Lanes::ZERO, depth: Lanes::ZERO };
        self.invert(&whole, u, -u + 1.0)
    }

    /// The `u` quantile of the standard normal on [lower, upper]: increasing in `u`, and smooth in the bounds.
    /// A bound is infinite in all lanes or in none.
    #[inline(always)]
    pub fn draw(&self, lower: Lanes, upper: Lanes, width: f64, u: Lanes) -> Drawn {
        let (open_below, open_above) = (lower[0].is_infinite(), upper[0].is_infinite());
        if open_below && open_above {
            return Drawn { z: self.normal(u), scaled: 1.0.into(), depth: Lanes::ZERO };
        }
        // Reflect so that the farther bound is the upper one.
        let (side, complement) = (-upper, -u + 1.0);
        let (a, b) = (lower.max(side), upper.max(-lower));
        let split = self.split(a, if open_below || open_above { None } else { Some(b) });
        let z = self.invert(&split, lower.below(side, complement, u), lower.below(side, u, complement));
        let (z, Split { inside, depth, .. }) = (lower.below(side, -z, z), split);
        if width >= NARROW {
            return Drawn { z, scaled: inside, depth };
        }
        let (flat, spread) = (u.fma(width, lower), b.max(1.0) * width);
        Drawn {
            z: spread.below(NARROW, flat, z),
            scaled: spread.below(NARROW, width * DENSITY_AT_ZERO, inside),
            depth: spread.below(NARROW, flat * flat * 0.5, depth),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::lanes;
    use crate::numeric::normal::Truncated;

    #[test]
    fn a_draw_splits_the_mass_as_its_uniform_says_at_any_depth() {
        let u = lanes!(i => [1e-9, 0.03, 0.2, 0.5, 0.77, 0.999, 1.0 - 1e-9, 0.4][i % 8]);
        let mass = |a: f64, b: f64| Truncated::new(a, b, b - a).log_mass();
        for a in [f64::NEG_INFINITY, -300.0, -12.0, -3.0, -0.4, 0.0, 1.5, 8.5, 40.0] {
            for b in [a.max(-50.0) + 0.01, a.max(-5.0) + 2.0, f64::INFINITY] {
                let drawn = tails().draw(a.into(), b.into(), b - a, u);
                let scale = mass(a, b).abs().max(1.0);
                assert!(
                    (drawn.scaled[0].ln() - drawn.depth[0] - mass(a, b)).abs() < 1e-11 * scale,
                    "{a} {b}"
                );
                for i in 0..8 {
                    let share = (mass(a, drawn.z[i].max(a)) - mass(a, b)).exp();
                    assert!((share - u[i]).abs() < 1e-10 * scale, "{a} {b} {share} {}", u[i]);
                }
            }
        }
    }

    #[test]
    fn quick_draws_above_a_bound_are_within_their_stated_error() {
        let u = lanes!(i => [1e-9, 0.03, 0.2, 0.5, 0.77, 0.999, 1.0 - 1e-9, 0.4][i % 8]);
        for bound in (-90..300).map(|k| 0.1 * k as f64) {
            let want = tails().draw(bound.into(), f64::INFINITY.into(), f64::INFINITY, u);
            let mut z = [bound.into()];
            quick_tails().draw_above(&mut z, &mut [u], &mut [Lanes::ZERO], |_, scaled, depth| {
                assert!(
                    (scaled[0] / want.scaled[0] - 1.0).abs() < QUICK_ERROR && depth == want.depth,
                    "{bound}"
                );
            });
            assert!(((z[0] - want.z) / want.z.abs().max(1.0)).abs().largest() < QUICK_ERROR, "{bound}");
        }
    }
}
