//! The Matern correlation.

use super::cascade::Cascade;
use super::kernel::{Kernel, Spec};
use super::stationary::{self, Correlation, Move};
use crate::failure::Outcome;
use crate::numeric::chebyshev::{self, combine};
use crate::numeric::lanes::{Lanes, LANES};
use crate::numeric::small::Square;
use crate::{each_distance, lanes, vectorised};
use std::f64::consts::LN_2;
use std::sync::OnceLock;

/// The table of the log correlation has two panels an octave, from 2^-FIRST_OCTAVE ranges up.
const FIRST_OCTAVE: f64 = 64.0;
const PANELS: usize = 150;
/// Every correlation has underflowed by this distance.
const FAR: f64 = 2000.0;

/// The terms of a polynomial in the table of derivatives, which need only ten digits.
const TERMS: usize = 8;
/// The smoothnesses with a closed form.
const CLOSED: [f64; 3] = [0.5, 1.5, 2.5];

/// On a panel, the derivatives of the log correlation in the log of the distance and in the smoothness.
type Slopes = OnceLock<[[f64; TERMS]; 2]>;

struct Matern {
    smoothness: f64,
    /// A Bessel function costs a microsecond, so each panel is fitted when it is first needed.
    table: Vec<OnceLock<Lanes>>,
    at_zero: OnceLock<f64>,
    slopes: Vec<Slopes>,
}

pub fn build<'a>(spec: &Spec<'a>) -> Outcome<Box<dyn Kernel + 'a>> {
    stationary::build(spec, Matern::new(spec.number("smoothness")))
}

impl Matern {
    fn new(smoothness: f64) -> Self {
        Self {
            smoothness,
            table: (0..PANELS).map(|_| OnceLock::new()).collect(),
            at_zero: OnceLock::new(),
            slopes: (0..if CLOSED.contains(&smoothness) { 0 } else { PANELS })
                .map(|_| OnceLock::new())
                .collect(),
        }
    }

    /// `d + log` of the correlation. It is the mean of `exp(-d^2 / 4w)` over w ~ Gamma(nu, 1), and the trapezoid rule in
    /// log w converges exponentially. Unlike K_nu itself, this cannot overflow.
    fn log_scaled(&self, d: f64) -> f64 {
        let nu = self.smoothness;
        let curvature = nu.hypot(d);
        let peak = nu * ((1.0 + curvature / nu).ln() - LN_2) + (nu + d - curvature);
        peak + log_integral(nu, d) - self.at_zero.get_or_init(|| log_integral_at_zero(nu))
    }

    /// The series of `log_scaled` where twice the base-2 log of d lies between `first` and `first + 1`.
    #[inline]
    fn panel(&self, first: f64) -> &Lanes {
        self.table[(first + 2.0 * FIRST_OCTAVE) as usize].get_or_init(|| {
            let at = |x: f64| self.log_scaled((0.5 * (first + 0.5 * (x + 1.0))).exp2());
            combine(&chebyshev::panel().cardinal, &Lanes(chebyshev::panel().nodes.0.map(at)))
        })
    }

    /// A closed form's table would cost more than its likelihood, so it is kept from call to call.
    fn table_of_slopes(&self) -> &[Slopes] {
        static KEPT: [[Slopes; PANELS]; 3] = [const { [const { OnceLock::new() }; PANELS] }; 3];
        CLOSED.iter().position(|&nu| nu == self.smoothness).map_or(&self.slopes, |number| &KEPT[number])
    }

    #[cold]
    fn fit_slopes(&self, panel: usize) -> [[f64; TERMS]; 2] {
        let distance = |x: f64| (0.5 * (panel as f64 + 0.5 * (x + 1.0)) - FIRST_OCTAVE).exp2();
        let at_zero = digamma(self.smoothness);
        let at = |x: f64| Integrand::new(self.smoothness, distance(x));
        [chebyshev::fit(|x| at(x).in_log_distance()), chebyshev::fit(|x| at(x).in_smoothness() - at_zero)]
    }

    fn tabulated(&self, d: Lanes) -> Lanes {
        if d.any_below((1.0 - FIRST_OCTAVE).exp2()) {
            return lanes!(i => self.at(d[i]));
        }
        let place = vectorised!(d.min(FAR).ln() * (2.0 / LN_2));
        let (mut series, mut first) = ([Lanes::ZERO; LANES], Lanes::ZERO);
        for i in 0..LANES {
            first[i] = (place[i] + 2.0 * FIRST_OCTAVE) as usize as f64 - 2.0 * FIRST_OCTAVE;
            series.iter_mut().zip(self.panel(first[i]).0).for_each(|(row, coefficient)| row[i] = coefficient);
        }
        vectorised!({
            let (x, mut last, mut before) = ((place - first).fma(2.0, -1.0), Lanes::ZERO, Lanes::ZERO);
            for coefficient in series[1..].iter().rev() {
                (last, before) = ((x + x).fma(last, *coefficient - before), last);
            }
            (x.fma(last, series[0] - before) - d).exp().min(1.0)
        })
    }
}

impl Correlation for Matern {
    fn screens(&self) -> bool {
        true
    }

    fn at(&self, d: f64) -> f64 {
        let d = d.min(FAR);
        match self.smoothness {
            0.5 => (-d).exp(),
            1.5 => (1.0 + d) * (-d).exp(),
            2.5 => (1.0 + d * (1.0 + d / 3.0)) * (-d).exp(),
            _ if d == 0.0 => 1.0,
            _ if d <= (-FIRST_OCTAVE).exp2() => (self.log_scaled(d) - d).exp().min(1.0),
            _ => {
                let place = 2.0 * d.log2();
                let series = self.panel(place.floor());
                (chebyshev::evaluate(&series.0, 2.0 * (place - place.floor()) - 1.0) - d).exp().min(1.0)
            }
        }
    }

    fn apply(&self, distances: &mut [Lanes]) {
        match self.smoothness {
            0.5 => each_distance!(distances, d => (-d).exp()),
            1.5 => each_distance!(distances, d => (d.min(FAR) + 1.0) * (-d).exp()),
            2.5 => each_distance!(distances, d => d.min(FAR).polynomial(&[1.0, 1.0, 1.0 / 3.0]) * (-d).exp()),
            _ => distances.iter_mut().for_each(|d| *d = self.tabulated(*d)),
        }
    }

    fn has_shape(&self) -> bool {
        true
    }

    fn differentiate(&self, distances: &[Lanes], values: &[Lanes]) -> (Vec<Lanes>, Option<Vec<Lanes>>) {
        let (table, mut in_log, mut in_shape) = (self.table_of_slopes(), values.to_vec(), values.to_vec());
        vectorised!({
            for ((d, in_log), in_shape) in distances.iter().zip(&mut in_log).zip(&mut in_shape) {
                // Both vanish at zero, where any panel will do.
                let (value, d) =
                    (Lanes::ZERO.below(*d, *in_log, 0.0), Lanes::ZERO.below(*d, d.min(FAR), 1.0));
                let place = d.ln().fma(2.0 / LN_2, 2.0 * FIRST_OCTAVE).max(0.0);
                let numbers = place.0.map(|place| place as u32 as usize);
                let panels = numbers.map(|panel| table[panel].get_or_init(|| self.fit_slopes(panel)));
                let x = (place - lanes!(i => numbers[i] as f64)).fma(2.0, -1.0);
                *in_shape = value * polynomials(x, &panels, 1);
                *in_log = value
                    * if self.smoothness == 0.5 {
                        -d
                    } else if self.smoothness == 1.5 {
                        -d * d / (d + 1.0)
                    } else {
                        polynomials(x, &panels, 0)
                    };
            }
        });
        (in_log, Some(in_shape))
    }

    /// The terms of the logarithm grow with the smoothness, and cancel.
    fn rounding(&self) -> f64 {
        let nu = self.smoothness;
        f64::EPSILON * if CLOSED.contains(&nu) { 2.0 } else { 16.0 + 4.0 * (nu + nu.ln().abs()) }
    }

    fn markov_form(&self) -> Option<(usize, Move)> {
        match self.smoothness {
            0.5 => Some((1, |d| [[[(-d).exp(), 0.0], [0.0; 2]], [[-(-2.0 * d).exp_m1(), 0.0], [0.0; 2]]])),
            1.5 => Some((2, once_differentiable)),
            _ => None,
        }
    }

    fn cascade(&self) -> Option<Cascade> {
        Cascade::of_smoothness(self.smoothness)
    }
}

/// Each lane's own polynomial, of the two on its panel.
#[inline(always)]
fn polynomials(x: Lanes, panels: &[&[[f64; TERMS]; 2]; LANES], which: usize) -> Lanes {
    let mut sum = Lanes::ZERO;
    for term in (0..TERMS).rev() {
        sum = sum.fma(x, lanes!(i => panels[i][which][term]));
    }
    sum
}

/// The transition and the shock of the field and its slope, at smoothness 3/2.
fn once_differentiable(d: f64) -> [Square<2>; 2] {
    let d = d.min(800.0);
    let decay = (-d).exp();
    let square = decay * decay;
    // Over a short step the closed form cancels, so its series is summed.
    let value = if d < 1.0 {
        square * (3..26).rev().fold(0.0, |sum, j| (sum + 1.0) * 2.0 * d / j as f64) * 2.0 * d * d
    } else {
        1.0 - square * (1.0 + 2.0 * d * (1.0 + d))
    };
    let cross = 2.0 * d * d * square;
    let transition = [[decay * (1.0 + d), decay * d], [-decay * d, decay * (1.0 - d)]];
    [transition, [[value, cross], [cross, value + 4.0 * d * square]]]
}

/// The integrand behind `Matern::log_scaled`, in t, which is the log of w over its value at the peak.
struct Integrand {
    nu: f64,
    /// At the peak: w, and d^2 / 4w.
    rise: f64,
    fall: f64,
    step: f64,
}

impl Integrand {
    fn new(nu: f64, d: f64) -> Self {
        let curvature = nu.hypot(d);
        let (rise, fall) = (0.5 * (curvature + nu), 0.5 * d * d / (curvature + nu));
        Self { nu, rise, fall, step: (0.5 / curvature.sqrt()).min(0.2) }
    }

    /// The nodes on one side of the peak, each with the integrand over its peak value.
    fn nodes(&self, side: f64) -> impl Iterator<Item = (f64, f64)> + '_ {
        let term =
            |t: f64| (self.nu * t - self.rise * t.exp_m1() - self.fall * (-t).exp_m1().min(f64::MAX)).exp();
        (1..)
            .map(move |i| i as f64 * side * self.step)
            .map(move |t| (t, term(t)))
            .take_while(|node| node.1 > 1e-19)
    }

    fn mean(&self, of: impl Fn(f64) -> f64) -> f64 {
        let nodes = self.nodes(1.0).chain(self.nodes(-1.0));
        let (total, sum) =
            nodes.fold((1.0, of(0.0)), |(total, sum), (t, term)| (total + term, sum + term * of(t)));
        sum / total
    }

    /// The derivatives of the log of the integral are the means of `-d^2 / 2w` and of log w.
    fn in_log_distance(&self) -> f64 {
        -2.0 * self.mean(|t| self.fall * (-t).exp())
    }

    fn in_smoothness(&self) -> f64 {
        self.rise.ln() + self.mean(|t| t)
    }
}

/// The mean of log w at distance zero.
fn digamma(nu: f64) -> f64 {
    Integrand::new(nu + 1.0, 0.0).in_smoothness() - nu.recip()
}

/// The log of the integral, over its integrand's peak.
fn log_integral(nu: f64, d: f64) -> f64 {
    let own = Integrand::new(nu, d);
    let [right, left] = [1.0, -1.0].map(|side| own.nodes(side).map(|node| node.1).sum::<f64>());
    ((1.0 + right + left) * own.step).ln()
}

/// The same at distance zero. For a small nu the gamma integral has a long tail, so it is Gamma(nu + 1) / nu.
fn log_integral_at_zero(nu: f64) -> f64 {
    if nu < 1.0 {
        log_integral(nu + 1.0, 0.0) + (nu + 1.0) * nu.recip().ln_1p() - 1.0
    } else {
        log_integral(nu, 0.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_smoothness_matches_the_bessel_function() {
        for nu in [0.05, 0.3, 1.0, 1.5 + 1e-15, 3.7, 20.0] {
            for d in [1e-9, 0.01, 0.7, 3.0, 40.0] {
                let got = Matern::new(nu).at(d);
                assert!((Matern::new(nu).tabulated(d.into())[0] / got - 1.0).abs() < 1e-13);
                let want = 2f64.powf(1.0 - nu) / puruspe::gamma(nu) * d.powf(nu) * puruspe::besselik(nu, d).1;
                assert!((got / want - 1.0).abs() < 1e-11, "{nu} {d}: {got} {want}");
            }
        }
    }

    #[test]
    fn the_derivatives_match_differences() {
        let distances = [lanes!(i => 0.002 * 1.9f64.powi(i as i32))];
        for nu in [0.1, 0.5, 1.0, 1.5, 2.5, 7.0] {
            let values = [lanes!(i => Matern::new(nu).at(distances[0][i]))];
            let (in_log, in_shape) = Matern::new(nu).differentiate(&distances, &values);
            let slope =
                |at: &dyn Fn(f64) -> f64| (8.0 * (at(1e-3) - at(-1e-3)) - at(2e-3) + at(-2e-3)) / 12e-3;
            for (i, d) in distances[0].0.into_iter().enumerate() {
                assert!(
                    (in_log[0][i] - slope(&|h| Matern::new(nu).at(d * h.exp()))).abs() < 1e-10,
                    "{nu} {d}"
                );
                let want = slope(&|h| Matern::new(nu * h.exp()).at(d)) / nu;
                assert!((in_shape.as_ref().unwrap()[0][i] - want).abs() < 1e-10, "{nu} {d}");
            }
        }
    }

    #[test]
    fn a_correlation_near_one_is_within_its_stated_rounding() {
        for nu in [0.3, 0.7, 0.99, 1.2, 5.0, 100.0] {
            let matern = Matern::new(nu);
            assert!(1.0 - matern.log_scaled(1e-40).exp() <= matern.rounding(), "{nu}");
            assert!(matern.log_scaled(1e-40) <= matern.rounding(), "{nu}");
        }
    }
}
