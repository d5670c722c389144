//! Sums of log mean weights over windows, with their bias and error from leaving out one replicate at a time (Efron, The
//! Jackknife, the Bootstrap and Other Resampling Plans, 1982).

use super::weights::Total;
use super::REPLICATES;
use crate::numeric::lanes::Lanes;

/// A sum of log means from all replicates, and the change in it when each is left out.
#[derive(Clone, Copy, Default)]
pub struct Jackknife {
    pub all: f64,
    without: Lanes,
}

impl Jackknife {
    #[inline(always)]
    pub fn of(total: impl Fn(usize) -> Total, log_draws: f64) -> Self {
        let (mut scales, mut sums) = (Lanes::ZERO, Lanes::ZERO);
        for r in 0..REPLICATES {
            Total { log_scale: scales[r], sum: sums[r] } = total(r);
        }
        let top = scales.largest();
        let sums = sums * (scales - top).exp();
        let rest = ((-sums + sums.sum()) / sums.sum()).max(1e-12);
        Self {
            all: top + (sums.sum().ln() - log_draws),
            without: (rest / (1.0 - 1.0 / REPLICATES as f64)).ln(),
        }
    }

    #[inline(always)]
    pub fn plus(self, sign: f64, other: Self) -> Self {
        Self { all: self.all + sign * other.all, without: self.without + other.without * sign }
    }

    /// What removes the bias of order 1 / draws.
    pub fn correction(&self) -> f64 {
        -(REPLICATES as f64 - 1.0) * self.without.sum() / REPLICATES as f64
    }

    pub fn value(&self) -> f64 {
        self.all + self.correction()
    }

    pub fn standard_error(&self) -> f64 {
        let gaps = self.without - self.without.sum() / REPLICATES as f64;
        ((gaps * gaps).sum() * (1.0 - 1.0 / REPLICATES as f64)).sqrt()
    }
}
