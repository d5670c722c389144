//! Korobov's lattice, whose generators are the powers of one number. Every run of successive coordinates is then the same
//! lattice, so a weight that depends on the last few draws is integrated equally well all along a series.

use crate::numeric::random::branch;
use crate::sampling::points::Axis;

/// Each coordinate's generator is the last one's times this. `tools/korobov.R` searches for it.
pub const MULTIPLIER: u32 = 4309;

/// Coordinate `k` of the replicate that has this seed.
#[inline(always)]
pub fn axis(seed: u64, k: usize, generator: u32) -> Axis {
    let (shift, mut first) = (branch(seed, k), [0; 16]);
    for (point, reversed) in first.iter_mut().zip([0u32, 8, 4, 12, 2, 10, 6, 14, 1, 9, 5, 13, 3, 11, 7, 15]) {
        *point = (reversed << 28).wrapping_mul(generator).wrapping_add(shift as u32);
    }
    Axis::Lattice { generator, first, fraction: ((shift >> 44) as f64 + 0.5) / f64::from(1 << 20) }
}
