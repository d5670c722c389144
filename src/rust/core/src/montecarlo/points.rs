//! Randomised quasi-Monte Carlo points.

use crate::numeric::lanes::{Lanes, LANES};
use crate::numeric::random::branch;
use crate::lanes;
use sobol_burley::parts::{owen_scramble_rev, sobol_rev};
use std::sync::OnceLock;

pub fn knob(name: &str, default: f64) -> f64 { std::env::var(name).map_or(default, |x| x.parse().unwrap()) }

pub struct Points {
    seed: u64,
    sobol: bool,
    independent: bool,
}

pub struct Axis {
    random: Option<crate::numeric::random::Random>,
    low: [u32; LANES],
    dim: u32,
    key: u32,
    generator: u32,
    fraction: f64,
    sobol: bool,
}

const GENERATORS: &[u32] = &include!("/tmp/generators.txt");

impl Points {
    pub fn new(seed: u64, replicate: usize) -> Self {
        static S: OnceLock<bool> = OnceLock::new();
        Self { seed: branch(seed, replicate), sobol: *S.get_or_init(|| knob("SOBOL", 0.0) > 0.0), independent: false }
    }
    pub fn independent(seed: u64, replicate: usize) -> Self { Self { independent: true, ..Self::new(seed, replicate) } }

    pub fn stream(&self, first: usize) -> crate::numeric::random::Random {
        crate::numeric::random::Random::new(!self.seed, first)
    }

    #[inline(always)]
    pub fn axis(&self, k: usize) -> Axis {
        let bits = branch(self.seed, k);
        let sobol = self.sobol && k < 256;
        let generator = GENERATORS.get(k).copied().unwrap_or_else(|| branch(!self.seed, k) as u32 | 1);
        let low = std::array::from_fn(|i| if sobol { sobol_rev((i as u32).reverse_bits(), k as u32) } else { (i as u32).reverse_bits().wrapping_mul(generator) });
        Axis { random: self.independent.then(|| crate::numeric::random::Random::new(self.seed, k)), low, dim: k as u32, key: bits as u32, generator, fraction: ((bits >> 44) as f64 + 0.5) / 1048576.0, sobol }
    }
}

impl Axis {
    #[inline(always)]
    pub fn at(&mut self, first: usize) -> Lanes {
 if let Some(random) = &mut self.random { return random.uniforms(); }
        if self.sobol {
            let high = sobol_rev((first as u32).reverse_bits(), self.dim);
            return (lanes!(i => owen_scramble_rev(self.low[i] ^ high, self.key).reverse_bits() as f64) + self.fraction) * (1.0 / 4294967296.0);
        }
        let high = (first as u32).reverse_bits().wrapping_mul(self.generator).wrapping_add(self.key);
        (lanes!(i => self.low[i].wrapping_add(high) as i32 as f64) + self.fraction).abs() * (1.0 / 2147483648.0)
    }
}
