//! Sequential importance sampling along the series. Each coordinate is drawn from its interval, given the state and the
//! later stand-ins. States and draws are measured from the approximation's mean.

use super::lattice::{self, MULTIPLIER};
use crate::failure::{Failure, Outcome};
use crate::gaussian::series::filter::{Kind, Series};
use crate::gaussian::series::smoother::Smoothed;
use crate::gaussian::StandIns;
use crate::interval::Interval;
use crate::numeric::lanes::{Lanes, LANES};
use crate::numeric::sum::Sum;
use crate::numeric::tails::{quick_tails, tails};
use crate::sampling::points::{Axis, Points};
use crate::vectorised;
use crate::watch::Watch;
use std::ops::Range;

/// The bounded coordinates in a tile, which is the shortest stretch of the series that has a log weight of
/// its own.
pub const TILE: usize = 12;
/// An innovation of more than this many sds is shrunk before it moves the state, to zero at 1.5 times as
/// many. Given the box, one so large hardly ever occurs, so a draw whose interval forces it has no weight in
/// that window. But the draw counts again in later windows, where its extreme state would give extreme
/// weights.
const FORCED: f64 = 7.0;

/// A draw in units of its sd given the state and the later stand-ins. With u the change that the state makes in its mean,
/// the weight is the interval's mass times `exp(u (bend u - tilt))`.
#[derive(Clone, Copy)]
struct Cut {
    interval: Interval,
    tilt: f64,
    bend: f64,
    /// Keeps a product of narrow intervals' masses in range.
    boost: f64,
    /// Whether the state can carry a draw far past a bound.
    is_stiff: bool,
    /// The lattice's generator for this coordinate.
    generator: u32,
}

pub struct Proposal<'a> {
    pub series: &'a Series,
    pub smoothed: Smoothed,
    cuts: Vec<Cut>,
    /// Stretches of the series whose weights are kept apart.
    pub tiles: Vec<Range<usize>>,
    /// log P less the log of the mean weight.
    pub log_constant: f64,
}

/// Where the uniform numbers come from.
pub enum Source {
    /// A replicate's seed, and the number of the first point.
    Lattice(u64, usize),
    Independent(Points),
}

/// Blocks of sixteen draws on their way along the series.
pub struct Cloud {
    pub blocks: usize,
    pub states: Vec<Lanes>,
    spare: Vec<Lanes>,
    /// The log weights of the latest tile.
    pub logs: Vec<Lanes>,
    masses: Vec<Lanes>,
    /// At the latest step: the draws' means, and the innovations.
    means: Vec<Lanes>,
    latest: Vec<Lanes>,
    work: [Vec<Lanes>; 3],
    /// `blocks` lanes for each place, or none if they are not kept.
    pub values: Vec<Lanes>,
    pub innovations: Vec<Lanes>,
}

impl Cloud {
    pub fn new(series: &Series, blocks: usize, values: bool, innovations: bool) -> Self {
        let zeros = |rows: usize| vec![Lanes::ZERO; rows * blocks];
        let kept = |is_kept: bool| zeros(if is_kept { series.len() } else { 0 });
        Self {
            blocks,
            states: zeros(series.size),
            spare: zeros(series.size),
            logs: zeros(1),
            masses: zeros(1),
            means: zeros(1),
            latest: zeros(1),
            work: [1; 3].map(zeros),
            values: kept(values),
            innovations: kept(innovations),
        }
    }

    #[inline(always)]
    pub fn row(&self, k: usize) -> &[Lanes] {
        &self.values[k * self.blocks..][..self.blocks]
    }
}

impl<'a> Proposal<'a> {
    pub fn new(
        series: &'a Series,
        intervals: &[Interval],
        stand_ins: &StandIns,
        watch: &Watch,
    ) -> Outcome<Self> {
        let smoothed = Smoothed::new(series, intervals, stand_ins, watch)?;
        let (fit, n) = (&smoothed.approximation, series.len());
        let (mut constant, mut generator, mut cuts) = (Sum::default(), 1u32, Vec::with_capacity(n));
        let (mut tiles, mut first, mut filled) = (Vec::new(), 0, 0);
        for (k, kind) in series.kinds.iter().enumerate() {
            let mut cut = Cut {
                interval: Interval::FREE,
                tilt: 0.0,
                bend: 0.0,
                boost: 1.0,
                is_stiff: false,
                generator,
            };
            if kind.is_drawn() {
                generator = generator.wrapping_mul(MULTIPLIER);
            }
            if *kind == Kind::Bounded {
                let sd = series.sds[k] * smoothed.guide.sds[k];
                let precision = stand_ins.precisions[k] * sd * sd;
                (cut.tilt, cut.bend) = (fit.tilt[k] * sd, 0.5 * precision / (1.0 + precision));
                cut.interval = intervals[k].from(fit.mean[k]).times(sd.recip()).from(-cut.tilt);
                cut.boost = cut.interval.width.min(1.0).recip();
                cut.is_stiff = fit.cavities[k] > 2.0 * sd * sd;
                if (cut.interval.clamp(0.0) - cut.tilt).abs() * smoothed.guide.sds[k] > 0.5 * FORCED {
                    return Err(Failure::Unsupported("expectation propagation did not settle"));
                }
                constant.add(0.5 * (precision.ln_1p() + cut.tilt * cut.tilt) - cut.boost.ln());
                if filled == TILE {
                    tiles.push(first..k);
                    (first, filled) = (k, 0);
                }
                filled += 1;
            }
            cuts.push(cut);
        }
        tiles.push(first..n);
        Ok(Self { series, log_constant: fit.log_ratio + constant.value(), smoothed, cuts, tiles })
    }

    pub fn tile_of(&self, k: usize) -> usize {
        self.tiles.partition_point(|places| places.end <= k)
    }

    /// A coordinate's sd given the state and the later stand-ins.
    #[inline(always)]
    pub fn own_sd(&self, k: usize) -> f64 {
        self.series.sds[k] * self.smoothed.guide.sds[k]
    }

    /// Takes a cloud through a tile. The first one starts it afresh.
    pub fn draw(&self, tile: usize, source: &Source, cloud: &mut Cloud, watch: &Watch) -> Outcome<()> {
        let (series, size, blocks) = (self.series, self.series.size, cloud.blocks);
        if tile == 0 {
            cloud.states.fill(Lanes::ZERO);
        }
        vectorised!({
            cloud.logs.fill(Lanes::ZERO);
            cloud.masses.fill(1.0.into());
            for k in self.tiles[tile].clone() {
                watch.check()?;
                if series.kinds[k] != Kind::Missing {
                    let (lean, loading) = (self.smoothed.guide.lean(k), series.loading(k));
                    for (b, state) in cloud.states.chunks_exact(size).enumerate() {
                        let (mut expected, mut predicted) = (Lanes::ZERO, Lanes::ZERO);
                        for ((s, &lean), &c) in state.iter().zip(lean).zip(loading) {
                            (expected, predicted) = (s.fma(lean, expected), s.fma(c, predicted));
                        }
                        (cloud.latest[b], cloud.means[b]) =
                            (expected, expected.fma(series.sds[k], predicted));
                    }
                    if series.kinds[k].is_drawn() {
                        self.cut(k, source, cloud);
                    }
                    if let Some(kept) = cloud.innovations.get_mut(k * blocks..(k + 1) * blocks) {
                        kept.copy_from_slice(&cloud.latest);
                    }
                }
                series.step(k, &cloud.latest, &mut cloud.states, &mut cloud.spare);
            }
            for (log, mass) in cloud.logs.iter_mut().zip(&cloud.masses) {
                *log = (*log + mass.ln()).max(-1e200);
            }
            Ok(())
        })
    }

    #[inline(always)]
    fn cut(&self, k: usize, source: &Source, cloud: &mut Cloud) {
        let Cut { interval, tilt, bend, boost, is_stiff, generator } = self.cuts[k];
        let (sd, share) = (self.own_sd(k), self.smoothed.guide.sds[k]);
        let (mut axis, first): (Axis, usize) = match source {
            Source::Lattice(seed, first) => (lattice::axis(*seed, k, generator), *first),
            Source::Independent(points) => (points.axis(k), 0),
        };
        let Cloud { blocks, logs, masses, means, latest, values, work: [drawn, uniforms, depths], .. } =
            cloud;
        // An interval that is open below is reflected.
        let side = if interval.lower.is_finite() || interval.is_free() { 1.0 } else { -1.0 };
        let (interval, scale) = (interval.times(side), side / sd);
        let is_open = interval.lower.is_finite() && interval.upper.is_infinite();
        let origin = if is_open { interval.lower } else { 0.0 };
        for b in 0..*blocks {
            let u = means[b] * scale;
            logs[b] = u.fma(bend, -side * tilt).fma(u, logs[b]);
            (drawn[b], uniforms[b]) = (-u + origin, axis.at(first + LANES * b));
        }
        if is_open {
            quick_tails().draw_above(
                drawn,
                uniforms,
                depths,
                #[inline(always)]
                |b, scaled, depth| (logs[b], masses[b]) = (logs[b] - depth, masses[b] * scaled),
            );
        } else {
            for b in 0..*blocks {
                let found = tails().draw(
                    drawn[b] + interval.lower,
                    drawn[b] + interval.upper,
                    interval.width,
                    uniforms[b],
                );
                (drawn[b], logs[b], masses[b]) =
                    (found.z, logs[b] - found.depth, masses[b] * (found.scaled * boost));
            }
        }
        for (innovation, z) in latest.iter_mut().zip(&*drawn) {
            *innovation = z.fma(side, -tilt).fma(share, *innovation);
        }
        for innovation in latest.iter_mut().filter(|_| is_stiff) {
            let limit = innovation.abs().fma(-2.0, 3.0 * FORCED).max(0.0);
            *innovation = innovation.min(limit).max(-limit);
        }
        if let Some(kept) = values.get_mut(k * *blocks..(k + 1) * *blocks) {
            for ((x, z), mean) in kept.iter_mut().zip(drawn).zip(means) {
                *x = z.fma(side, -tilt).fma(sd, *mean);
            }
        }
    }
}
