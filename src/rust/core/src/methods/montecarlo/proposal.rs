//! The draw of one coordinate, and the cloud of weighted draws that results.

use crate::ep::rough::Spread;
use crate::interval::Interval;
use crate::numeric::lanes::{Lanes, LANES};
use crate::numeric::pivot;
use crate::numeric::tails::Tails;
use crate::sampling::weights::relative;

/// Masses are multiplied up, which is cheaper than adding their logs, for as long as they stay above this.
const FAINT: f64 = 1e-100;

/// Draws, measured from the approximation's mean. The mean of the weights estimates P.
#[derive(Default)]
pub struct Cloud {
    pub blocks: usize,
    /// `blocks` lanes for each coordinate in turn.
    pub values: Vec<Lanes>,
    pub log_weights: Vec<Lanes>,
    pub scratch: Vec<Lanes>,
    /// Rows for `Step::draw`. The last holds factors of the weights that `log_weights` lacks until `take_logs`.
    pub work: [Vec<Lanes>; 3],
}

impl Cloud {
    /// Room for `count` draws of `n` coordinates. Spare lanes have no weight.
    pub fn prepare(&mut self, n: usize, count: usize, log_weight: f64) {
        self.blocks = count.div_ceil(LANES);
        self.values.resize(n * self.blocks, Lanes::ZERO);
        self.work.iter_mut().for_each(|row| row.resize(self.blocks, 1.0.into()));
        let block =
            |b: usize| crate::lanes!(i => if b * LANES + i < count { log_weight } else { f64::NEG_INFINITY });
        self.log_weights = (0..self.blocks).map(block).collect();
    }

    #[inline(always)]
    pub fn take_logs(&mut self) {
        for (log_weight, mass) in self.log_weights.iter_mut().zip(&mut self.work[2]) {
            *log_weight += std::mem::replace(mass, 1.0.into()).ln();
        }
    }

    #[inline(always)]
    pub fn row(&self, k: usize) -> &[Lanes] {
        &self.values[k * self.blocks..][..self.blocks]
    }

    #[inline(always)]
    pub fn row_mut(&mut self, k: usize) -> &mut [Lanes] {
        &mut self.values[k * self.blocks..][..self.blocks]
    }

    /// The largest log weight, and the weights relative to it.
    #[inline(always)]
    pub fn weights(&self) -> (f64, Vec<Lanes>) {
        let mut weights = self.log_weights.clone();
        (relative(&self.log_weights, &mut weights), weights)
    }
}

/// A law with its stand-ins, in the order of sampling.
#[derive(Clone)]
pub struct Fitted {
    /// The coordinate at each place.
    pub order: Vec<usize>,
    pub intervals: Vec<Interval>,
    /// Of the stand-ins, each times the share by which its noise lets it keep more than `kappa`.
    pub precisions: Vec<f64>,
    pub closedness: f64,
    pub mean: Vec<f64>,
    pub tilt: Vec<f64>,
    /// Roughly, before truncation.
    pub variances: Vec<f64>,
    /// Roughly, with all the other coordinates truncated.
    pub cavities: Vec<f64>,
}

impl Fitted {
    pub fn spread(&self, k: usize) -> Spread {
        Spread { centre: self.intervals[k].clamp(self.mean[k]), sd: self.variances[k].sqrt() }
    }

    /// What the pivots that the factor takes for zero can do to log P. They count as a rounding of the entries.
    pub fn rounding(&self) -> f64 {
        let pulls = self.variances.iter().zip(&self.tilt).map(|(variance, tilt)| variance * tilt * tilt);
        pivot::floor(self.order.len()) * pulls.sum::<f64>()
    }

    /// The log of the integral of the law times the stand-ins, but for a determinant.
    pub fn log_constant(&self) -> f64 {
        -0.5 * crate::numeric::sum::Sum::of(self.mean.iter().zip(&self.tilt).map(|(m, t)| m * t))
    }

    /// The step at place k, where the weakened approximation has this conditional variance.
    pub fn step(&self, k: usize, kappa: f64, variance: f64) -> Step {
        let (precision, tilt) = (kappa * self.precisions[k], self.tilt[k]);
        let grow = (1.0 - precision * variance).max(1e-14).recip();
        let sd = (variance * grow).sqrt();
        Step {
            grow,
            pull: -tilt * variance * grow,
            sd,
            interval: self.intervals[k].from(self.mean[k]).times(sd.recip()),
            log_factor: [
                0.5 * (grow.ln() + tilt * tilt * variance * grow),
                -tilt * grow,
                0.5 * precision * grow,
            ],
        }
    }
}

/// Takes the approximation's conditional law of one coordinate, divides its stand-in out, and truncates the rest.
#[derive(Clone, Copy, Debug)]
pub struct Step {
    grow: f64,
    pull: f64,
    pub sd: f64,
    /// In units of `sd`.
    interval: Interval,
    /// The log integral of the conditional law over the stand-in, as a polynomial in its mean.
    log_factor: [f64; 3],
}

impl Step {
    /// Replaces each uniform by a draw, given its conditional mean, and takes in its weight.
    #[inline(always)]
    pub fn draw(
        &self,
        tails: &Tails,
        means: &[Lanes],
        uniforms: &mut [Lanes],
        log_weights: &mut [Lanes],
        work: &mut [Vec<Lanes>; 3],
    ) {
        let (Interval { lower, upper, width }, [constant, linear, square]) = (self.interval, self.log_factor);
        let [bounds, depths, masses] = work;
        // An interval that is open below is reflected, so that the draw still rises with its uniform.
        let (side, bound) = if lower.is_finite() { (1.0, lower) } else { (-1.0, upper) };
        let is_open = lower.is_finite() != upper.is_finite();
        for (b, mean) in means.iter().enumerate() {
            let shift = mean.fma(self.grow, self.pull) * -self.sd.recip();
            log_weights[b] += mean.fma(square, linear).fma(*mean, constant);
            if is_open {
                (bounds[b], uniforms[b]) = ((shift + bound) * side, uniforms[b].fma(side, 0.5 - 0.5 * side));
            } else {
                let drawn = tails.draw(shift + lower, shift + upper, width, uniforms[b]);
                log_weights[b] += drawn.scaled.ln() - drawn.depth;
                bounds[b] = drawn.z * side;
            }
        }
        if is_open {
            tails.draw_above(
                bounds,
                uniforms,
                depths,
                #[inline(always)]
                |b, scaled, depth| {
                    (log_weights[b], masses[b]) = (log_weights[b] - depth, masses[b] * scaled);
                    if masses[b].any_below(FAINT) {
                        log_weights[b] += std::mem::replace(&mut masses[b], 1.0.into()).ln();
                    }
                },
            );
        }
        for ((x, z), mean) in uniforms.iter_mut().zip(&*bounds).zip(means) {
            *x = z.fma(side * self.sd, mean.fma(self.grow, self.pull));
        }
    }
}
