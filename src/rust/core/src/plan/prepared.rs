//! A problem that is solved at many values of its parameters, as in a fit: expectation propagation's likelihood of all
//! groups, with its gradient and information.
//!
//! That likelihood is stationary in the stand-ins (Seeger, Expectation Propagation for Exponential Families, 2005). So its
//! gradient in the matrix is that of a Gaussian model which has them as data.

use super::back_end::Model;
use super::groups::{Block, Groups};
use crate::ep::driver::{propagate, Patience};
use crate::estimate::{Job, Slopes};
use crate::failure::{check_size, Outcome};
use crate::gaussian::map::layout::Geometry;
use crate::gaussian::{Data, Direction, Prior, Score, StandIns};
use crate::interval::Interval;
use crate::model::{Matrix, Role};
use crate::numeric::parallel;
use faer::{Mat, MatRef};
use std::sync::{Mutex, PoisonError};

/// The most groups that share one copy of their matrix, and about the most tasks that threads share out.
const BATCH: usize = 64;
const TASKS: usize = 32;
/// The first step of the stand-ins, as in `Patience`. They start near their goal, so it can be long.
const STEP: f64 = 0.9;
const MOST_ROUNDS: usize = 100;

/// What does not change with the parameters: the groups, and the order and the neighbours of each that is a map.
pub struct Prepared {
    batches: Vec<(Block, Mutex<Option<Geometry>>)>,
}

/// Where the likelihood is wanted.
#[derive(Clone, Copy)]
pub struct Point<'a> {
    pub matrix: &'a Matrix<'a>,
    pub role: Role,
    pub directions: &'a [Direction<'a>],
    /// The lower and upper bound of each row, measured from its mean.
    pub bounds: [&'a [f64]; 2],
    /// If the information is wanted: a column for each parameter that moves the rows' intervals, with how far it does.
    pub shifts: Option<MatRef<'a, f64>>,
    /// Those of an earlier evaluation nearby, or none.
    pub stand_ins: &'a [f64],
    /// The error allowed in the gradient, in standard errors.
    pub accuracy: f64,
}

pub struct Evaluation {
    pub value: f64,
    /// Whether that is the true likelihood.
    pub is_exact: bool,
    /// For each row. One that is free has its mean only if the job wants moments.
    pub slopes: Vec<Slopes>,
    pub means: Vec<f64>,
    /// For each row a precision, and a shift that is measured from its interval. They can follow the interval if it moves.
    pub stand_ins: Vec<f64>,
    pub score: Score,
    /// Twice the derivative in the log of the matrix's scale is the first less the second: the sum of the standardised
    /// squares, and the number that it would be on average.
    pub squares: [f64; 2],
}

/// What some groups give. The vectors have an entry for each of the `rows`.
struct Share {
    rows: Vec<u32>,
    own: Evaluation,
}

/// A point of an interval that moves with it. An end that is remote says nothing of where the mass is.
fn anchor(interval: &Interval) -> f64 {
    if interval.lower.abs() < interval.upper.abs() {
        interval.lower
    } else {
        interval.upper
    }
}

impl Evaluation {
    fn empty(point: &Point) -> Self {
        let size = point.shifts.map_or(0, |shifts| shifts.ncols() + point.directions.len());
        let score =
            Score { gradient: vec![0.0; point.directions.len()], information: Mat::zeros(size, size) };
        Self {
            value: 0.0,
            is_exact: true,
            slopes: Vec::new(),
            means: Vec::new(),
            stand_ins: Vec::new(),
            score,
            squares: [0.0; 2],
        }
    }

    /// All but the rows' own results.
    fn add(&mut self, other: &Self) {
        self.value += other.value;
        self.is_exact &= other.is_exact;
        self.squares = [0, 1].map(|i| self.squares[i] + other.squares[i]);
        self.score.gradient.iter_mut().zip(&other.score.gradient).for_each(|(total, more)| *total += more);
        self.score.information += &other.score.information;
    }
}

impl Prepared {
    pub fn new(groups: Groups) -> Self {
        let batches = groups.0.iter().flat_map(|block| {
            let batch =
                |rows: &[Option<u32>]| Block { coordinates: block.coordinates.clone(), rows: rows.to_vec() };
            block.rows.chunks(BATCH * block.coordinates.len()).map(batch)
        });
        Self { batches: batches.map(|block| (block, Mutex::new(None))).collect() }
    }

    /// The job gives the neighbours of a map.
    pub fn evaluate(&self, point: &Point, job: &Job) -> Outcome<Evaluation> {
        let n = point.bounds[0].len();
        check_size(
            "the information",
            n,
            3 * point.shifts.map_or(0, |shifts| shifts.ncols() + point.directions.len()),
        )?;
        let model = Model { matrix: point.matrix, role: point.role, directions: point.directions };
        let shares = parallel::map(self.batches.chunks(self.batches.len().div_ceil(TASKS)), |batches| {
            let mut total = Share { rows: Vec::new(), own: Evaluation::empty(point) };
            for (block, geometry) in batches {
                let boxes = Vec::from_iter(block.groups().map(|rows| Groups::intervals(rows, point.bounds)));
                let mut geometry = geometry.lock().unwrap_or_else(PoisonError::into_inner);
                let geometry = (boxes.len() == 1).then_some(&mut *geometry);
                let share = model.with_back_end(
                    (&block.coordinates, &boxes[0]),
                    geometry,
                    job,
                    |prior, is_exact| {
                        let mut share = Share {
                            rows: Vec::new(),
                            own: Evaluation { is_exact, ..Evaluation::empty(point) },
                        };
                        for (rows, intervals) in block.groups().zip(&boxes) {
                            share.add_group(prior, rows, intervals, point)?;
                        }
                        Ok(share)
                    },
                )?;
                total.own.add(&share.own);
                total.rows.extend(share.rows);
                total.own.slopes.extend(share.own.slopes);
                total.own.means.extend(share.own.means);
                total.own.stand_ins.extend(share.own.stand_ins);
            }
            Ok(total)
        })?;
        let mut all = Evaluation {
            slopes: vec![Slopes::default(); n],
            means: vec![0.0; n],
            stand_ins: vec![0.0; 2 * n],
            ..Evaluation::empty(point)
        };
        for Share { rows, own } in shares {
            all.add(&own);
            for (i, row) in rows.into_iter().map(|row| row as usize).enumerate() {
                (all.slopes[row], all.means[row]) = (own.slopes[i], own.means[i]);
                all.stand_ins[2 * row..][..2].copy_from_slice(&own.stand_ins[2 * i..][..2]);
            }
        }
        Ok(all)
    }
}

impl Share {
    fn add_group(
        &mut self,
        prior: &dyn Prior,
        rows: &[Option<u32>],
        intervals: &[Interval],
        point: &Point,
    ) -> Outcome<()> {
        let (mut gaussian, total) = (prior.given(intervals)?, &mut self.own);
        let bounds =
            Vec::from_iter(intervals.iter().map(|own| if own.is_observed() { Interval::FREE } else { *own }));
        let present = || rows.iter().enumerate().filter_map(|(k, row)| Some((k, (*row)? as usize)));
        let mut start = StandIns::none(rows.len());
        for (k, row) in present().filter(|&(k, _)| !point.stand_ins.is_empty() && !bounds[k].is_free()) {
            start.precisions[k] = point.stand_ins[2 * row];
            start.shifts[k] = point.stand_ins[2 * row + 1] + start.precisions[k] * anchor(&bounds[k]);
        }
        let first = gaussian.approximate(&start)?;
        // At worst all rows err the same way, so each gets its share of the error's square.
        let mismatch = point.accuracy.powi(2) / point.bounds[0].len() as f64;
        let patience =
            Patience { mismatch, rounds: MOST_ROUNDS, step: if prior.is_independent() { 1.0 } else { STEP } };
        let (stand_ins, mut fit) =
            propagate(&bounds, patience, (start, first), |stand_ins, _| gaussian.approximate(stand_ins))?;
        let pulls = gaussian.settle(&stand_ins, &mut fit)?;
        let (value, slopes) = fit.log_probability(&stand_ins, &bounds);
        total.value += value;
        total.is_exact &= prior.is_independent() || bounds.iter().all(Interval::is_free);
        for (k, row) in present() {
            let (precision, growth) = (stand_ins.precisions[k], stand_ins.precisions[k] * fit.cavities[k]);
            let (slopes, shift, count) = match intervals[k] {
                own if own.is_observed() => (Slopes::shared(-pulls[k]), 0.0, 1.0),
                own if own.is_free() => (Slopes::default(), 0.0, 0.0),
                own => (slopes[k], stand_ins.shifts[k] - precision * anchor(&own), growth / (1.0 + growth)),
            };
            self.rows.push(row as u32);
            total.slopes.push(slopes);
            total.means.push(fit.mean[k]);
            total.stand_ins.extend([precision, shift]);
            total.squares = [total.squares[0] + pulls[k] * fit.mean[k], total.squares[1] + count];
        }
        if point.shifts.is_none() && point.directions.is_empty() {
            return Ok(());
        }
        let shifts = point.shifts.map(|all| {
            Mat::from_fn(rows.len(), all.ncols(), |k, j| rows[k].map_or(0.0, |row| all[(row as usize, j)]))
        });
        let data = Data { stand_ins: &stand_ins, fit: &fit, pulls: &pulls };
        gaussian.add_score(data, shifts.as_ref().map(|own| own.as_ref()), &mut total.score)
    }
}
