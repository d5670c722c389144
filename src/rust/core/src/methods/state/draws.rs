//! Draws. Each is the ancestry of one survivor of a small particle filter of its own, so they are independent. Any
//! stretch of one follows the true law but for a bias of order 1 / particles, whatever the length of the series.

use super::pilot::Pilot;
use super::proposal::{Cloud, Proposal, Source};
use crate::estimate::{Estimate, Job};
use crate::failure::{check_size, Outcome};
use crate::gaussian::series::filter::Kind;
use crate::interval::Interval;
use crate::numeric::lanes::{flat, Lanes, LANES};
use crate::numeric::random::{branch, Random};
use crate::sampling::points::Points;
use crate::sampling::replicates::in_waves;
use crate::sampling::weights::{relative, systematic};
use crate::vectorised;
use faer::Mat;

/// A filter gets enough particles to bring the bias of a draw's mean down to this many standard deviations.
const BIAS: f64 = 0.005;
/// The limits on the particles in the filter of one draw.
pub const FEWEST_PARTICLES: usize = 32;
const MOST_PARTICLES: usize = 1024;
/// A filter takes more than the fewest particles only while its paths hold no more than this many numbers.
const ROOM: usize = 60_000_000;
/// Particles are resampled when their effective share falls below this.
const UNEVEN: f64 = 0.6;

/// Fills in the draws, in the order of the series.
pub fn draw(
    proposal: &Proposal,
    intervals: &[Interval],
    pilot: &Pilot,
    job: &Job,
    estimate: &mut Estimate,
) -> Outcome<()> {
    let (series, count, seed) = (proposal.series, job.wanted.draws, branch(job.settings.seed, 21));
    let (n, is_exact) = (series.len(), !series.kinds.contains(&Kind::Bounded));
    // The variance of the weights that a coordinate can affect.
    let variance = pilot.variance * (2 * pilot.memory).min(proposal.tiles.len()) as f64;
    let particles = ((variance / BIAS) as usize).min(ROOM / n).clamp(FEWEST_PARTICLES, MOST_PARTICLES);
    let (blocks, each) = if is_exact { (1, LANES) } else { (particles.div_ceil(LANES), 1) };
    check_size("the particles' paths", n, blocks * LANES)?;
    job.watch.plan(count.div_ceil(each));
    // Few enough tasks that making room for each costs little.
    let share = count.div_ceil(64 * each);
    let run = |task: usize| {
        let (mut cloud, mut paths) = (Cloud::new(series, blocks, true, false), Vec::new());
        for number in task * share..count.div_ceil(each).min((task + 1) * share) {
            let points = Points::independent(seed, number);
            let (mut random, source) = (points.stream(0), Source::Independent(points));
            if is_exact {
                proposal.draw(0, &source, &mut cloud, job.watch)?;
                (0..LANES).for_each(|lane| paths.extend(cloud.values.iter().map(|x| x[lane])));
            } else {
                paths.extend(survivor(proposal, &source, &mut cloud, &mut random, job)?);
            }
            job.watch.advance(1)?;
        }
        Ok(paths)
    };
    let (mut draws, mean) = (Mat::zeros(count, n), &proposal.smoothed.approximation.mean);
    in_waves(count.div_ceil(share * each), n * (blocks * LANES + share * each), run, |task, paths| {
        for (k, interval) in intervals.iter().enumerate() {
            let column = draws.col_as_slice_mut(k)[task * share * each..].iter_mut();
            column.zip(paths.chunks(n)).for_each(|(x, path)| *x = interval.clamp(mean[k] + path[k]));
        }
    })?;
    estimate.draws = Some(draws);
    if !is_exact {
        (estimate.pool, estimate.draw_bias) = (Some(count as f64), variance / (blocks * LANES) as f64);
    }
    Ok(())
}

fn survivor(
    proposal: &Proposal,
    source: &Source,
    cloud: &mut Cloud,
    random: &mut Random,
    job: &Job,
) -> Outcome<Vec<f64>> {
    let (size, particles, tiles) = (proposal.series.size, cloud.blocks * LANES, proposal.tiles.len());
    let (mut logs, mut weights) = (vec![Lanes::ZERO; cloud.blocks], vec![Lanes::ZERO; cloud.blocks]);
    // For each tile, the parents that were chosen after it.
    let mut parents = vec![Vec::new(); tiles];
    for (tile, chosen) in parents.iter_mut().enumerate() {
        proposal.draw(tile, source, cloud, job.watch)?;
        let (sum, squares) = vectorised!({
            logs.iter_mut().zip(&cloud.logs).for_each(|(log, more)| *log += *more);
            relative(&logs, &mut weights);
            let (mut sum, mut squares) = (Lanes::ZERO, Lanes::ZERO);
            for weight in &weights {
                (sum, squares) = (sum + *weight, weight.fma(*weight, squares));
            }
            (sum.sum(), squares.sum())
        });
        if tile + 1 == tiles {
            *chosen = systematic(flat(&weights), 1, random.uniform());
        } else if sum * sum < UNEVEN * particles as f64 * squares {
            *chosen = systematic(flat(&weights), particles, random.uniform());
            let before = cloud.states.clone();
            for (child, parent) in chosen.iter().copied().enumerate() {
                for i in 0..size {
                    cloud.states[child / LANES * size + i][child % LANES] =
                        before[parent / LANES * size + i][parent % LANES];
                }
            }
            logs.fill(Lanes::ZERO);
        }
    }
    let (mut path, mut particle) = (vec![0.0; proposal.series.len()], 0);
    for (places, chosen) in proposal.tiles.iter().zip(&parents).rev() {
        particle = chosen.get(particle).map_or(particle, |&parent| parent);
        places.clone().for_each(|k| path[k] = flat(cloud.row(k))[particle]);
    }
    Ok(path)
}
