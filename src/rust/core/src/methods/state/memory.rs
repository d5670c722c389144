//! How long the approximation remembers its state. The draws cannot show that a window is far too short, since
//! doubling it then changes little.

use super::proposal::{Proposal, TILE};
use crate::failure::Outcome;
use crate::gaussian::series::filter::{Kind, Series};
use crate::gaussian::series::root::{combine, spread};
use crate::gaussian::StandIns;
use crate::numeric::lanes::{Lanes, LANES};
use crate::numeric::random::Random;
use crate::numeric::tails::tails;
use crate::score::series::Filter;
use crate::vectorised;
use crate::watch::Watch;

/// A correlation this small counts as forgotten.
const FORGOTTEN: f64 = 0.01;

/// The tiles over which a series with this memory forgets.
pub fn span(memory: &[f64]) -> usize {
    1 << memory.iter().position(|&left| left <= FORGOTTEN).unwrap_or(memory.len())
}

/// The tiles over which the filter forgets the values that it has read. A derivative depends on them all, and
/// near a unit root of a moving average they reach much farther than the approximation remembers. To measure
/// it, the filter reads sixteen paths that are noise up to the middle of the series and zero after it, and
/// its innovations are followed until they die away.
pub fn filter_span(series: &Series, watch: &Watch) -> Outcome<usize> {
    let given = Vec::from_iter((0..series.kinds.len()).filter(|&k| series.kinds[k] != Kind::Missing));
    let (mut state, mut random) =
        ((vec![Lanes::ZERO; series.size], vec![Lanes::ZERO; series.size]), Random::new(0, 0));
    let (half, mut peak, mut last) = (given.get(given.len() / 2).copied().unwrap_or(0), 0.0, 0);
    vectorised!({
        for k in 0..series.kinds.len() {
            watch.check()?;
            let x = if k < half { (random.uniforms() - 0.5) * series.sds[k] } else { Lanes::ZERO };
            let size = series.forward(k, x, &mut state).abs().largest();
            if k >= half && size > FORGOTTEN * peak {
                (peak, last) = (size.max(peak), k);
            }
        }
        Ok(given.iter().filter(|k| (half..last).contains(k)).count().div_ceil(TILE))
    })
}

/// Entry j is about the mean correlation of a drawn coordinate with the state between 2^j and 2^(j + 1) tiles before it.
/// It is zero from the first j at which that is before the start.
///
/// Sixteen paths are drawn from the approximation. For each j a copy of their state is taken every 2^(j + 1) tiles, and
/// moves on without shocks.
pub fn memory(proposal: &Proposal, stand_ins: &StandIns, watch: &Watch) -> Outcome<Vec<f64>> {
    let (series, guide, size) = (proposal.series, &proposal.smoothed.guide, proposal.series.size);
    let levels = proposal.tiles.len().next_power_of_two().ilog2() as usize;
    let mut states = vec![Lanes::ZERO; (levels + 1) * size];
    let (mut spare, mut random) = (states.clone(), Random::new(0, 0));
    let (mut sums, mut counts) = (vec![Lanes::ZERO; levels], vec![0.0; levels]);
    vectorised!({
        for (tile, places) in proposal.tiles.iter().enumerate() {
            // A copy is taken halfway through its first period, since the very first state is certain.
            let phase = |level: usize| (tile + (1 << level)) & ((2 << level) - 1);
            for level in (0..levels).filter(|&level| phase(level) == 0) {
                states.copy_within(levels * size.., level * size);
            }
            for k in places.clone() {
                watch.check()?;
                let (sd, share, precision) = (series.sds[k], guide.sds[k], stand_ins.precisions[k]);
                let shrink = (1.0 + precision * (sd * share).powi(2)).recip();
                let cavity = proposal.smoothed.approximation.cavities[k];
                let scale = shrink * (precision + cavity.recip()).sqrt();
                for (level, state) in states.chunks_exact_mut(size).enumerate() {
                    let expected = combine(guide.lean(k), state);
                    let x = expected.fma(sd, combine(series.loading(k), state));
                    let mut innovation = x.fma(-sd * share * share * precision * shrink, expected);
                    if level == levels && series.kinds[k].is_drawn() {
                        innovation += tails().normal(random.uniforms()) * (share * shrink.sqrt());
                    } else if series.kinds[k] == Kind::Bounded
                        && tile >= 2 << level
                        && phase(level) >= 1 << level
                    {
                        sums[level] += x.abs() * scale;
                        counts[level] += LANES as f64;
                    }
                    spread(innovation, series.gain(k), state);
                }
                series.advance(k, &mut states, &mut spare);
            }
        }
        Ok(())
    })?;
    let mut means: Vec<f64> =
        sums.iter().zip(counts).map(|(sum, count)| sum.sum() / f64::max(count, 1.0)).collect();
    means.push(0.0);
    Ok(means)
}
