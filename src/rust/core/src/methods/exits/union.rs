//! The chance of leaving the box, by Monte Carlo (Owen, Maximov and Chertkov, Electron. J. Statist. 13, 2019).
//!
//! Pick a face in proportion to its chance, draw beyond it, and count the faces C that the draw is beyond. The estimate
//! is the sum of the chances times the mean of 1 / C. A draw beyond a face is an unconditional one plus a multiple of a
//! column of the covariance, so each batch of unconditional draws, and its mirror image, serves many faces.

use super::faces::{Face, Faces};
use crate::estimate::{Estimate, Family, Job, Sampling};
use crate::failure::{check_room, check_size, Outcome};
use crate::interval::Interval;
use crate::linalg::simulator::{Simulator, LARGEST_DENSE};
use crate::methods::method::{Case, Conditioning, Law, Method, Offer};
use crate::model::{Kernel, Members, Role};
use crate::numeric::lanes::{Lanes, LANES};
use crate::numeric::random::{branch, Random};
use crate::numeric::sparse::places;
use crate::numeric::tails::tails;
use crate::sampling::budget::{Budget, Habit};
use crate::sampling::errors::pool;
use crate::sampling::hazards::MISSED;
use crate::sampling::replicates::Replicates;
use crate::sampling::windows::LogMean;
use crate::sampling::REPLICATES;
use crate::structure::factored::Factored;
use crate::{lanes, vectorised};
use faer::Mat;
use std::ops::Range;

/// A batch of unconditional draws has this many blocks of sixteen.
const BLOCKS: usize = 2;
const BATCH: usize = BLOCKS * LANES;
/// The most faces for which one batch of unconditional draws is reused. Within that limit, a batch gets as
/// many faces as take the same time as drawing it, and at least two.
const MOST_FACES: f64 = 64.0;
/// The faces that each replicate picks in the first round, at least.
const FEWEST_FACES: usize = 16;
/// A kernel whose near sites do not screen the far ones (`Kernel::screens`) is drawn exactly, from a dense
/// factor, up to this many bounded coordinates. That factor takes about five seconds.
const LARGEST_UNSCREENED: usize = 6000;
/// Vecchia's neighbours, unless the user gives their number. Half as many show the bias.
const NEIGHBOURS: usize = 40;
/// Multiples of this, less their whole parts, are the most evenly spread, so they pick the faces.
const GOLDEN_RATIO: f64 = 0.618_033_988_749_895;

pub struct Union;

/// A kernel whose draws need no dense factor. Fewer neighbours do not show the bias of one whose near sites fail to screen
/// the far ones, so that is drawn exactly for as long as it can be.
fn large_kernel<'a>(law: Law<'a>, bounded: usize, neighbours: Option<usize>) -> Option<&'a dyn Kernel> {
    let kernel = law.matrix.kernel().filter(|_| law.role == Role::Covariance)?;
    let is_large = match kernel.screens() {
        true => bounded > LARGEST_DENSE || neighbours.is_some(),
        false => bounded > LARGEST_UNSCREENED,
    };
    ((is_large && law.matrix.has_sites()) || kernel.loadings().is_some()).then_some(kernel)
}

impl Method for Union {
    fn path(&self) -> &'static str {
        "union"
    }

    fn family(&self) -> Family {
        Family::MonteCarlo
    }

    fn reason(&self) -> &'static str {
        "Leaving the box is rare, so draws are made beyond its faces."
    }

    fn structure(&self) -> Option<&'static str> {
        Some("no recursion")
    }

    fn offer(&self, case: &Case) -> Outcome<Offer> {
        case.check_complement()?;
        let Case { law, bounded, settings, .. } = case;
        let dense = match law.role {
            Role::Covariance if large_kernel(*law, *bounded, settings.neighbours).is_some() => 0,
            Role::Covariance => *bounded,
            Role::Precision if Factored::stays_sparse(law.matrix, law.size()) => 0,
            Role::Precision => law.size(),
        };
        check_size("a dense copy of the matrix", dense, dense)?;
        check_room(3.0 * (dense * dense) as f64)?;
        Ok(Offer::on_entries(
            Conditioning::None,
            0.1 + 1e-4 * *bounded as f64 + 2e-11 * (dense as f64).powi(3),
        )
        .by(Sampling::Biased))
    }

    fn solve(&self, law: Law, intervals: &[Interval], job: &Job) -> Outcome<Estimate> {
        let (watch, bounded) =
            (job.watch, Vec::from_iter((0..intervals.len()).filter(|&k| !intervals[k].is_free())));
        if bounded.is_empty() {
            return Ok(Estimate { log_probability: f64::NEG_INFINITY, ..Estimate::default() });
        }
        let intervals: Vec<Interval> = bounded.iter().map(|&k| intervals[k]).collect();
        let indices: Vec<usize> = bounded.iter().map(|&k| law.part.indices[k]).collect();
        let of_dense = |covariance: Mat<f64>| {
            let variances: Vec<f64> = covariance.diagonal().column_vector().iter().copied().collect();
            let column = |k: usize| covariance.col_as_slice(k).to_vec();
            let simulator = Simulator::of_covariance(covariance.clone(), &variances, watch)?;
            Sampler::new(&intervals, &variances, &column, bounded.len() as f64)
                .estimate(&simulator, None, job)
        };
        if law.role == Role::Precision {
            let factored = law.factored(watch)?;
            let precision = match &*factored {
                Factored::Sparse(precision) => precision,
                Factored::Inverse(inverse) => {
                    return of_dense(Mat::from_fn(bounded.len(), bounded.len(), |i, j| {
                        inverse[(bounded[i], bounded[j])]
                    }))
                }
            };
            let (node_of, factor) = (places(&precision.order, law.size()), &precision.factor);
            let nodes: Vec<usize> = bounded.iter().filter_map(|&k| node_of[k]).collect();
            let column = |k: usize| {
                let solved = factor.solve((0..law.size()).map(|node| f64::from(node == nodes[k])).collect());
                nodes.iter().map(|&node| solved[node]).collect()
            };
            let variances = factored.variances(watch)?;
            let variances: Vec<f64> = bounded.iter().map(|&k| variances[k]).collect();
            let sampler = Sampler::new(&intervals, &variances, &column, 2.0 * factor.0.rows.len() as f64);
            return sampler.estimate(&Simulator::of_precision(factor, nodes.clone()), None, job);
        }
        let Some(kernel) = large_kernel(law, bounded.len(), job.settings.neighbours) else {
            return of_dense(law.matrix.block(&indices, &indices, watch)?);
        };
        let column = |k: usize| column_of(kernel, &indices, k);
        let variances: Vec<f64> = indices.iter().map(|&k| kernel.entry(k, k)).collect();
        let sampler = Sampler::new(&intervals, &variances, &column, 8.0 * bounded.len() as f64);
        if let Some(simulator) = Simulator::of_factors(kernel, &indices) {
            return sampler.estimate(&simulator, None, job);
        }
        let neighbours = job.settings.neighbours.unwrap_or(NEIGHBOURS);
        let of_map = |count: usize| Simulator::of_map(kernel, [&[], &indices], count, watch);
        let fine = of_map(neighbours)?.expect("the kernel has sites");
        sampler.estimate(&fine, of_map(if neighbours < 15 { 30 } else { neighbours / 2 })?.as_ref(), job)
    }
}

/// Column k of the covariance of the coordinates `indices`.
fn column_of(kernel: &dyn Kernel, indices: &[usize], k: usize) -> Vec<f64> {
    let (mut column, mut triangle) = (Vec::with_capacity(indices.len()), [Lanes::ZERO; 3]);
    for run in indices.chunks(LANES) {
        let members: Members = std::array::from_fn(|i| run[i.min(run.len() - 1)] as u32);
        kernel.fill(&[members, [indices[k] as u32; LANES]], &mut triangle);
        column.extend_from_slice(&triangle[1].0[..run.len()]);
    }
    column[k] = kernel.entry(indices[k], indices[k]);
    column
}

/// One replicate's sums: of the draws' weights w, and of the terms w / C. It also keeps the largest term.
#[derive(Clone, Copy, Default)]
struct Sums {
    weights: f64,
    terms: f64,
    largest: f64,
}

struct Sampler<'a> {
    intervals: &'a [Interval],
    sds: Vec<f64>,
    faces: Faces,
    /// The running sum of the faces' shares.
    cumulative: Vec<f64>,
    column: &'a (dyn Fn(usize) -> Vec<f64> + Sync),
    /// Roughly, the nanoseconds that a face takes.
    face_cost: f64,
}

impl<'a> Sampler<'a> {
    fn new(
        intervals: &'a [Interval],
        variances: &[f64],
        column: &'a (dyn Fn(usize) -> Vec<f64> + Sync),
        column_cost: f64,
    ) -> Self {
        let sds: Vec<f64> = variances.iter().map(|variance| variance.sqrt()).collect();
        let (faces, n) = (Faces::new(intervals, &sds), sds.len() as f64);
        let cumulative = faces
            .all
            .iter()
            .scan(0.0, |sum, face| Some(*sum + faces.share(face)).inspect(|&next| *sum = next));
        let face_cost = 600.0 + column_cost + n + 8.0 * n.min(2000.0);
        Self { intervals, cumulative: cumulative.collect(), sds, faces, column, face_cost }
    }

    /// `other` is another approximation of the law that `simulator` approximates. Their difference is the bias.
    fn estimate(&self, simulator: &Simulator, other: Option<&Simulator>, job: &Job) -> Outcome<Estimate> {
        if self.faces.all.is_empty() {
            return Ok(Estimate { log_probability: f64::NEG_INFINITY, ..Estimate::default() });
        }
        let draw_cost = BATCH as f64 * simulator.cost();
        let faces = (draw_cost / self.face_cost).clamp(2.0, MOST_FACES) as usize;
        let seconds = 1e-9 * (draw_cost + faces as f64 * self.face_cost) / BATCH as f64;
        let mut budget = Habit::beyond_faces(BATCH, FEWEST_FACES.div_ceil(faces), seconds).budget(job);
        let size = BATCH * simulator.size();
        check_room(2.0 * size as f64)?;
        let run = |simulator: &Simulator, budget: &Budget, rough: Option<f64>| {
            let extend = |r: usize, numbers: Range<usize>, sums: &mut Sums| {
                let (seed, mut batches) =
                    (branch(job.settings.seed, r), numbers.start / BATCH..numbers.end / BATCH);
                batches.try_for_each(|batch| self.add_batch(simulator, seed, batch, faces, sums, job))
            };
            // The bias is measured in the first round, since `rough` came from the same random numbers.
            let mut bias = None;
            let judge = |sums: &[Sums], draws: usize| {
                let (mean, random_error) = self.mean(sums, draws / (REPLICATES * BATCH), faces);
                let bias = *bias.get_or_insert(rough.map_or(0.0, |rough| (rough - mean.ln()).abs()));
                // No more draws are made once the random error is 0.3 of the goal, whatever the bias.
                LogMean {
                    value: mean.ln(),
                    random_error,
                    bias: bias.min(random_error * 0.7 / 0.3),
                    each: random_error,
                }
            };
            let mean = Replicates::new(size, Sums::default).run(budget, job.watch, extend, judge)?;
            Ok(LogMean { bias: bias.unwrap_or(0.0), ..mean })
        };
        let most = std::mem::replace(&mut budget.most, budget.first);
        let rough = other.map(|other| run(other, &budget, None)).transpose()?;
        budget.most = most;
        let LogMean { value, random_error, bias, .. } =
            run(simulator, &budget, rough.map(|rough| rough.value))?;
        let Faces { log_sum, log_greatest, .. } = self.faces;
        let log_probability = (log_sum + value).max(log_greatest).min(log_sum.min(0.0));
        // The two bounds on the answer also bound its error. `min` passes over the NaN of an unstable approximation.
        let error = (random_error + bias).min(log_sum - log_greatest) + self.faces.rounding();
        Ok(Estimate { log_probability, error, random_error: random_error.min(error), ..Estimate::default() })
    }

    /// The mean of 1 / C, and a bound on its relative error.
    fn mean(&self, sums: &[Sums], batches: usize, faces: usize) -> (f64, f64) {
        let total: f64 = sums.iter().map(|replicate| replicate.weights).sum();
        let shares: Vec<f64> = sums.iter().map(|replicate| replicate.weights / total).collect();
        let (mean, spread) = pool(&shares, |r| sums[r].terms / sums[r].weights);
        // What no replicate has met: a large term, a face unlike the others, a second face, or an exit far away.
        let largest = sums.iter().map(|replicate| replicate.largest).fold(0.0, f64::max) / total;
        let rare = MISSED / (REPLICATES * batches * faces) as f64;
        let unpicked = self.faces.all.iter().map(|face| self.faces.share(face)).filter(|&share| share < rare);
        let unpicked = unpicked.sum::<f64>().min(0.5 * rare) * (1.0 - mean);
        let far = self.faces.log_sum.exp().min(MISSED / (REPLICATES * batches * 2 * BATCH) as f64);
        (mean, spread.hypot(2.0 * largest).hypot(unpicked).hypot(0.5 * far * mean) / mean)
    }

    fn add_batch(
        &self,
        simulator: &Simulator,
        seed: u64,
        batch: usize,
        faces: usize,
        sums: &mut Sums,
        job: &Job,
    ) -> Outcome<()> {
        let (mut random, shift) = (Random::new(seed, batch + 1), Random::new(seed, 0).uniform());
        let draws = simulator.draw::<BLOCKS>(&mut random, job.watch)?;
        // How far each coordinate can be moved before any of its draws, or their mirror images, is outside.
        let mut rooms = vec![0.0; draws.len()];
        vectorised!({
            for ((room, [a, b]), interval) in rooms.iter_mut().zip(&draws).zip(self.intervals) {
                *room = interval.upper.min(-interval.lower) - a.abs().max(b.abs()).largest();
            }
        });
        for number in batch * faces..(batch + 1) * faces {
            let place = (shift + number as f64 * GOLDEN_RATIO).fract();
            let face = &self.faces.all
                [self.cumulative.partition_point(|&sum| sum < place).min(self.cumulative.len() - 1)];
            let column = (self.column)(face.at);
            vectorised!(self.add_face(face, &column, &draws, &rooms, &mut random, sums));
            job.watch.check()?;
        }
        job.watch.advance(BATCH)
    }

    /// On a smooth field 1 / C is large only just beyond the face. So the quantile of the draw there is the square of a
    /// stratified uniform, which is also its weight.
    #[inline(always)]
    fn add_face(
        &self,
        face: &Face,
        column: &[f64],
        draws: &[[Lanes; BLOCKS]],
        rooms: &[f64],
        random: &mut Random,
        sums: &mut Sums,
    ) {
        const ALL: usize = 2 * BLOCKS;
        let (sd, offset) = (self.sds[face.at], random.uniform());
        let mirrored = |j: usize, b: usize| if b < BLOCKS { draws[j][b] } else { -draws[j][b - BLOCKS] };
        let (mut weights, mut moves, mut farthest) = ([Lanes::ZERO; ALL], [Lanes::ZERO; ALL], Lanes::ZERO);
        for b in 0..ALL {
            weights[b] = lanes!(i => ((i * ALL + b) as f64 + offset) / (ALL * LANES) as f64);
            let z = tails()
                .draw(face.depth.into(), f64::INFINITY.into(), f64::INFINITY, weights[b] * weights[b])
                .z;
            moves[b] = (z * (face.side * sd) - mirrored(face.at, b)) / (sd * sd);
            farthest = moves[b].abs().max(farthest);
        }
        let (farthest, mut counts) = (farthest.largest(), [Lanes::from(1.0); ALL]);
        for (j, (&covariance, &room)) in column.iter().zip(rooms).enumerate() {
            if covariance.abs() * farthest < room || j == face.at {
                continue;
            }
            let Interval { lower, upper, .. } = self.intervals[j];
            for b in 0..ALL {
                let x = moves[b].fma(covariance, mirrored(j, b));
                counts[b] += x.below(lower, 1.0, x.below(upper, 0.0, 1.0));
            }
        }
        for b in 0..ALL {
            let terms = weights[b] / counts[b];
            sums.weights += weights[b].sum();
            sums.terms += terms.sum();
            sums.largest = sums.largest.max(terms.largest());
        }
    }
}
