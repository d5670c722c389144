//! The uniform numbers behind the draws: an extensible rank-1 lattice in base 2, shifted at random and folded by
//! the tent map, which makes the integrand periodic. Every power of two of its first points is itself a lattice.

use crate::lanes;
use crate::numeric::lanes::{Lanes, LANES};
use crate::numeric::random::{branch, Random};

/// The generators of the first coordinates, from `tools/lattice.R`. They are good from 2^7 to 2^16 points. Their
/// higher bits, and the generators of later coordinates, are random: those matter too little to search for.
const GENERATORS: [u16; 96] = [
    1, 40153, 47801, 28769, 47253, 17569, 40657, 48529, 49705, 54453, 20709, 62953, 30445, 32245, 20593,
    49613, 41353, 64961, 30201, 1581, 7705, 45125, 6917, 49329, 14653, 61581, 37641, 34949, 22909, 50469,
    36249, 44233, 30313, 51877, 2033, 15885, 36125, 18761, 19421, 10597, 31821, 63401, 18525, 37789, 62549,
    18549, 965, 61805, 56373, 64681, 24657, 3361, 753, 125, 55229, 23461, 39701, 48193, 2169, 33469, 43841,
    41685, 27513, 33533, 45389, 42345, 55057, 42157, 20529, 31897, 56349, 32357, 19465, 58289, 2865, 54753,
    58389, 27445, 61765, 31621, 59425, 27437, 28077, 397, 16421, 3529, 53957, 12509, 11489, 27961, 15097,
    23745, 52361, 30165, 15681, 27001,
];

pub struct Points {
    seed: u64,
    independent: bool,
}

/// One coordinate of the points.
pub enum Axis {
    /// The first sixteen points, shifted, and the part of the shift below the last bit.
    Lattice {
        generator: u32,
        first: [u32; LANES],
        fraction: f64,
    },
    Independent(Random),
}

impl Points {
    pub fn new(seed: u64, replicate: usize) -> Self {
        Self { seed: branch(seed, replicate), independent: false }
    }

    /// Plain random numbers, for draws that must be independent.
    pub fn independent(seed: u64, replicate: usize) -> Self {
        Self { independent: true, ..Self::new(seed, replicate) }
    }

    /// Random numbers apart from the points, for the batch that starts at point `first`.
    pub fn stream(&self, first: usize) -> Random {
        Random::new(!self.seed, first)
    }

    #[inline(always)]
    pub fn axis(&self, k: usize) -> Axis {
        let mut random = Random::new(self.seed, k);
        if self.independent {
            return Axis::Independent(random);
        }
        let (spare, shift) = (random.bits() as u32, random.bits());
        let generator = GENERATORS.get(k).map_or(spare | 1, |&low| spare << 16 | u32::from(low));
        let first = std::array::from_fn(|i| {
            (i as u32).reverse_bits().wrapping_mul(generator).wrapping_add(shift as u32)
        });
        Axis::Lattice { generator, first, fraction: ((shift >> 44) as f64 + 0.5) / f64::from(1 << 20) }
    }
}

impl Axis {
    /// The sixteen points from number `start`, a multiple of sixteen. Each is strictly between 0 and 1.
    #[inline(always)]
    pub fn at(&mut self, start: usize) -> Lanes {
        match self {
            Self::Independent(random) => random.uniforms(),
            Self::Lattice { generator, first, fraction } => {
                let offset = (start as u32).reverse_bits().wrapping_mul(*generator);
                (lanes!(i => f64::from(first[i].wrapping_add(offset) as i32)) + *fraction).abs()
                    * 0.5f64.powi(31)
            }
        }
    }
}
