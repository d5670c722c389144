//! Sixteen doubles that move together. The loops compile to whatever vectors `vectorised` finds at run time.
//! Every operation is exactly rounded, so the bits do not depend on the instruction set.

use std::f64::consts::{FRAC_1_SQRT_2, LN_2, LOG2_E};
use std::ops::{Add, AddAssign, Div, Index, IndexMut, Mul, Neg, Sub};

pub const LANES: usize = 16;

/// Evaluates `$body` compiled for AVX-512 (from Rust 1.89) or AVX2 where the processor has them. Only what is inlined gains, so
/// mark all that it calls `#[inline(always)]`. As a macro, it puts each copy in its caller's unit of compilation.
#[macro_export]
macro_rules! vectorised {
    ($body:expr) => {{
        #[inline(always)]
        fn dispatch<T>(body: impl FnOnce() -> T) -> T {
            #[cfg(target_arch = "x86_64")]
            {
                #[rustversion::attr(
                    since(1.89),
                    target_feature(enable = "avx512f,avx512dq,avx512vl,avx2,fma")
                )]
                unsafe fn avx512<T>(body: impl FnOnce() -> T) -> T {
                    body()
                }
                #[target_feature(enable = "avx2,fma")]
                unsafe fn avx2<T>(body: impl FnOnce() -> T) -> T {
                    body()
                }
                // SAFETY: each copy runs only on a processor that has reported its features.
                match $crate::numeric::lanes::vector_bits() {
                    512 if rustversion::cfg!(since(1.89)) => return unsafe { avx512(body) },
                    256.. => return unsafe { avx2(body) },
                    _ => {}
                }
            }
            #[inline(never)]
            fn baseline<T>(body: impl FnOnce() -> T) -> T {
                body()
            }
            baseline(body)
        }
        dispatch(
            #[inline(always)]
            || $body,
        )
    }};
}

/// The widest vectors that `vectorised!` can use here.
#[cfg(target_arch = "x86_64")]
#[inline]
pub fn vector_bits() -> usize {
    use std::arch::is_x86_feature_detected as has;
    match (has!("avx2") && has!("fma"), has!("avx512f") && has!("avx512dq") && has!("avx512vl")) {
        (true, true) => 512,
        (true, false) => 256,
        _ => 128,
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[repr(C, align(64))]
pub struct Lanes(pub [f64; LANES]);

/// The lanes whose element `$i` is `$value`.
#[macro_export]
macro_rules! lanes {
    ($i:ident => $value:expr) => {{
        let mut out = $crate::numeric::lanes::Lanes::ZERO;
        let mut $i = 0;
        while $i < $crate::numeric::lanes::LANES {
            out.0[$i] = $value;
            $i += 1;
        }
        out
    }};
}

macro_rules! operator {
    ($name:ident, $method:ident, $op:tt) => {
        impl<T: Into<Lanes>> $name<T> for Lanes {
            type Output = Self;
            #[inline(always)]
            fn $method(self, other: T) -> Self {
                let other: Lanes = other.into();
                lanes!(i => self[i] $op other[i])
            }
        }
    };
}
operator!(Add, add, +);
operator!(Sub, sub, -);
operator!(Mul, mul, *);
operator!(Div, div, /);

impl AddAssign for Lanes {
    #[inline(always)]
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl Neg for Lanes {
    type Output = Self;
    #[inline(always)]
    fn neg(self) -> Self {
        lanes!(i => -self[i])
    }
}

impl From<f64> for Lanes {
    #[inline(always)]
    fn from(value: f64) -> Self {
        Self([value; LANES])
    }
}

impl Index<usize> for Lanes {
    type Output = f64;
    #[inline(always)]
    fn index(&self, i: usize) -> &f64 {
        &self.0[i]
    }
}

impl IndexMut<usize> for Lanes {
    #[inline(always)]
    fn index_mut(&mut self, i: usize) -> &mut f64 {
        &mut self.0[i]
    }
}

pub fn flat(lanes: &[Lanes]) -> &[f64] {
    // SAFETY: `Lanes` is `repr(C)` around sixteen doubles, with no padding.
    unsafe { std::slice::from_raw_parts(lanes.as_ptr().cast(), lanes.len() * LANES) }
}

pub fn flat_mut(lanes: &mut [Lanes]) -> &mut [f64] {
    // SAFETY: as for `flat`, and every bit pattern is a valid double.
    unsafe { std::slice::from_raw_parts_mut(lanes.as_mut_ptr().cast(), lanes.len() * LANES) }
}

/// Adding this rounds a small double to an integer and leaves that integer in the low bits.
const ROUNDER: f64 = 6755399441055744.0;
/// What `LN_2` lacks of log 2.
const LN_2_REST: f64 = 2.3190468138462996e-17;

/// 1 / k!, for exp on [-log(2) / 2, log(2) / 2].
const EXP_SERIES: [f64; 13] = {
    let (mut series, mut k) = ([1.0; 13], 1);
    while k < 13 {
        series[k] = series[k - 1] / k as f64;
        k += 1;
    }
    series
};

/// 2 / (2k + 1), for log((1 + s) / (1 - s)) / s in powers of s^2.
const LOG_SERIES: [f64; 10] = {
    let (mut series, mut k) = ([0.0; 10], 0);
    while k < 10 {
        series[k] = 2.0 / (2 * k + 1) as f64;
        k += 1;
    }
    series
};

impl Lanes {
    pub const ZERO: Self = Self([0.0; LANES]);

    #[inline(always)]
    pub fn load(values: &[f64]) -> Self {
        let values = &values[..LANES];
        lanes!(i => values[i])
    }

    /// The first values, and zeros if there are too few.
    #[inline(always)]
    pub fn padded(values: &[f64]) -> Self {
        if values.len() >= LANES {
            return Self::load(values);
        }
        let mut out = Self::ZERO;
        out.0[..values.len()].copy_from_slice(values);
        out
    }

    #[inline(always)]
    pub fn store(self, values: &mut [f64]) {
        values[..LANES].copy_from_slice(&self.0);
    }

    /// `self * a + b`, rounded once.
    #[inline(always)]
    pub fn fma(self, a: impl Into<Self>, b: impl Into<Self>) -> Self {
        let (a, b): (Self, Self) = (a.into(), b.into());
        lanes!(i => self[i].mul_add(a[i], b[i]))
    }

    /// `yes` where `self < limit`, and `no` elsewhere.
    #[inline(always)]
    pub fn below(self, limit: impl Into<Self>, yes: impl Into<Self>, no: impl Into<Self>) -> Self {
        let (limit, yes, no): (Self, Self, Self) = (limit.into(), yes.into(), no.into());
        lanes!(i => {
            let (yes, no) = (yes[i], no[i]);
            if self[i] < limit[i] { yes } else { no }
        })
    }

    /// A NaN in `self` gives `other`.
    #[inline(always)]
    pub fn min(self, other: impl Into<Self>) -> Self {
        let other: Self = other.into();
        self.below(other, self, other)
    }

    /// A NaN in `self` gives `other`.
    #[inline(always)]
    pub fn max(self, other: impl Into<Self>) -> Self {
        let other: Self = other.into();
        other.below(self, self, other)
    }

    #[inline(always)]
    pub fn abs(self) -> Self {
        lanes!(i => self[i].abs())
    }

    #[inline(always)]
    pub fn sqrt(self) -> Self {
        lanes!(i => self[i].sqrt())
    }

    #[inline(always)]
    pub fn recip(self) -> Self {
        lanes!(i => 1.0 / self[i])
    }

    #[inline(always)]
    pub fn any_below(self, limit: impl Into<Self>) -> bool {
        let limit: Self = limit.into();
        let mut any = false;
        for i in 0..LANES {
            any |= self[i] < limit[i];
        }
        any
    }

    #[inline(always)]
    fn reduce(self, join: impl Fn(f64, f64) -> f64) -> f64 {
        let mut eight = [0.0; 8];
        for (i, value) in eight.iter_mut().enumerate() {
            *value = join(self[i], self[i + 8]);
        }
        let [a, b, c, d, e, f, g, h] = eight;
        join(join(join(a, e), join(c, g)), join(join(b, f), join(d, h)))
    }

    #[inline(always)]
    pub fn sum(self) -> f64 {
        self.reduce(|a, b| a + b)
    }

    #[inline(always)]
    pub fn largest(self) -> f64 {
        self.reduce(|a, b| if a > b { a } else { b })
    }

    #[inline(always)]
    pub fn smallest(self) -> f64 {
        self.reduce(|a, b| if a < b { a } else { b })
    }

    /// The polynomial with these coefficients, constant first. Even and odd terms run as two chains.
    #[inline(always)]
    pub fn polynomial<T: Into<Self> + Copy, const N: usize>(self, coefficients: &[T; N]) -> Self {
        let square = self * self;
        let top = (N - 1) / 2;
        let mut even: Self = coefficients[2 * top].into();
        let mut odd: Self = if 2 * top + 1 < N { coefficients[N - 1].into() } else { Self::ZERO };
        for k in (0..top).rev() {
            even = even.fma(square, coefficients[2 * k]);
            odd = odd.fma(square, coefficients[2 * k + 1]);
        }
        odd.fma(self, even)
    }

    /// Within two ulps; zero below -708 and for NaN; capped at exp(709).
    #[inline(always)]
    pub fn exp(self) -> Self {
        let x = self.max(-709.0).min(709.0);
        let shifted = x.fma(LOG2_E, ROUNDER);
        let whole = shifted - ROUNDER;
        let series = whole.fma(-LN_2_REST, whole.fma(-LN_2, x)).polynomial(&EXP_SERIES);
        // At the floor the exponent field is zero, and so is the power.
        series * lanes!(i => f64::from_bits(shifted[i].to_bits().wrapping_add(1023) << 52))
    }

    /// Within two ulps for positive normal numbers; about -709 at zero.
    #[inline(always)]
    pub fn ln(self) -> Self {
        const OFFSET: u64 = 1f64.to_bits() - FRAC_1_SQRT_2.to_bits();
        const TWO_52: f64 = 4503599627370496.0;
        let whole = lanes!(i => f64::from_bits(self[i].to_bits().wrapping_add(OFFSET) >> 52 | TWO_52.to_bits()))
            - (TWO_52 + 1023.0);
        let mantissa = lanes!(i => {
            f64::from_bits((self[i].to_bits().wrapping_add(OFFSET) & ((1 << 52) - 1)) + FRAC_1_SQRT_2.to_bits())
        });
        let s = (mantissa - 1.0) / (mantissa + 1.0);
        whole.fma(LN_2, s * (s * s).polynomial(&LOG_SERIES))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn exp_and_log_match_the_scalar_ones_over_their_range() {
        for k in -700..700 {
            let x = lanes!(i => k as f64 + i as f64 / 16.1);
            let (exp, log) = vectorised!((x.exp(), x.exp().ln()));
            for i in 0..LANES {
                assert!((exp[i] / x[i].exp() - 1.0).abs() < 7e-16, "{}", x[i]);
                assert!((log[i] - exp[i].ln()).abs() <= 5e-16 * x[i].abs(), "{}", x[i]);
            }
        }
        assert_eq!(Lanes::from(f64::NEG_INFINITY).exp(), Lanes::ZERO);
    }
}
