//! A derivative's error comes from computing it several times, on moments that differ as their own errors allow.

use super::Derivatives;
use crate::lanes;
use crate::numeric::lanes::{Lanes, LANES};

/// Monte Carlo's replicates are shared among this many independent groups.
pub const GROUPS: usize = 8;
/// Student's 99.5% point for that many.
const STUDENT: f64 = 3.499;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Runs {
    Exact,
    /// With the covariances that were kept, and without the farthest and faintest of them.
    Shortened,
    /// One for each group.
    Independent,
    /// With all draws, with all under windows of half the width, and then one for each group.
    Windowed,
}

impl Runs {
    pub const fn count(self) -> usize {
        match self {
            Self::Exact => 1,
            Self::Shortened => 2,
            Self::Independent => GROUPS,
            Self::Windowed => 2 + GROUPS,
        }
    }

    /// The values and their errors.
    #[inline(always)]
    pub fn pool(self, run: impl Fn(usize) -> Lanes) -> (Lanes, Lanes) {
        match self {
            Self::Exact => (run(0), Lanes::ZERO),
            Self::Shortened => (run(0), (run(0) - run(1)).abs() * 2.0),
            Self::Independent => mean_of_groups(run),
            Self::Windowed => {
                // A ratio's bias is inversely proportional to its draws, and over many windows it adds up.
                let (mean, error) = mean_of_groups(|group| run(2 + group));
                let bias = (mean - run(0)) / (GROUPS - 1) as f64;
                (run(0) - bias, bias.abs().fma(0.5, error) + (run(0) - run(1)).abs())
            }
        }
    }

    /// The same for `count` single numbers, each given by its run and its own number.
    pub fn pool_each(self, count: usize, value: impl Fn(usize, usize) -> f64) -> Derivatives {
        let mut all = Derivatives::default();
        for first in (0..count).step_by(LANES) {
            let (values, errors) = self.pool(|run| lanes!(i => value(run, (first + i).min(count - 1))));
            all.values.extend(values.0.iter().take(count - first));
            all.errors.extend(errors.0.iter().take(count - first));
        }
        all
    }
}

#[inline(always)]
fn mean_of_groups(group: impl Fn(usize) -> Lanes) -> (Lanes, Lanes) {
    let (mut values, mut mean, mut size, mut squares) =
        ([Lanes::ZERO; GROUPS], Lanes::ZERO, Lanes::from(1e-300), Lanes::ZERO);
    for (number, value) in values.iter_mut().enumerate() {
        *value = group(number);
        (mean, size) = (value.fma(1.0 / GROUPS as f64, mean), size.max(value.abs()));
    }
    let scale = size.recip();
    for value in values {
        let gap = (value - mean) * scale;
        squares = gap.fma(gap, squares);
    }
    (mean, (squares / (GROUPS * (GROUPS - 1)) as f64).sqrt() * size * STUDENT)
}
