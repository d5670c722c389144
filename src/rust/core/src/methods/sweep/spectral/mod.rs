//! The spectral path, for two hidden numbers seen through a nugget. The nugget smooths every edge, so the hidden state's
//! law is band-limited and an even grid holds it to any number of digits. The grid's errors are relative to that law's
//! peak, so it cannot go far into a tail. Two grids run side by side, and finer ones take over if they part.

mod grid;
mod hidden;
mod moments;

use super::accuracy::{Accuracy, RESERVE};
use crate::ep::rough::{RoughPosterior, Spread};
use crate::estimate::{Estimate, Family, Job};
use crate::failure::{check_room, Failure, Outcome};
use crate::interval::Interval;
use crate::methods::recursive::finish;
use crate::methods::{Case, Law, Method, Offer};
use crate::numeric::sum::Sum;
use crate::structure::recursion::Ranked;
use grid::Grid;
use hidden::{Hidden, Step};

const NO_NUGGET: Failure = Failure::Unsupported("the matrix is not a series of rank 2 with a nugget");
const TOO_HARD: Failure = Failure::Unsupported("the nugget is too small, or the box too far out");
/// The digits, in base e, that the coarse grid has beyond a step's tolerance, at each try. The fine one has `FINER` more.
const MARGINS: [f64; 3] = [1.0, 8.0, 16.0];
const FINER: f64 = 7.0;
/// The fine grid's error is taken as this share of the gap between them. Where the digits count only half, as for the
/// ringing of a cut spectrum, it is 0.03.
const SHARE: f64 = 0.15;
/// The normal tails are good to this share, and a grid can resolve no less.
const ROUNDING: f64 = 2e-12;
/// Given the box, each coordinate must lie within about this many sds of its mean.
const FARTHEST: f64 = 4.5;

/// Moments keep every step's grid, up to this many numbers. An interval under this many sds of its noise is too narrow for
/// them.
const LONGEST_HISTORY: usize = 100_000_000;
const NARROWEST: f64 = 1e-4;

pub struct SpectralPath;

impl Method for SpectralPath {
    fn path(&self) -> &'static str {
        "spectral"
    }

    fn family(&self) -> Family {
        Family::Sweep
    }

    fn reason(&self) -> &'static str {
        "Two hidden numbers are seen through a nugget, so an even grid follows their law in O(N)."
    }

    fn offer(&self, case: &Case) -> Outcome<Offer> {
        case.check_box(&[])?;
        let Case { law, wanted, observed, .. } = case;
        let Ranked::Two(_) = law.exact()?.recursion else { return Err(NO_NUGGET) };
        hidden::terms(*law).ok_or(NO_NUGGET)?;
        wanted.check_marginal()?;
        check_room(50.0 * law.size() as f64)?;
        // Observed values cut the general path's work into short runs, on which it is quick, so they count against this
        // one.
        Ok(Offer::on_recursion(5e-3 + 2e-4 * law.size() as f64 + 1e-3 * *observed as f64))
    }

    fn solve(&self, law: Law, intervals: &[Interval], job: &Job) -> Outcome<Estimate> {
        let (Ranked::Two(recursion), Some(hidden)) = (&law.exact()?.recursion, Hidden::of(law)) else {
            return Err(NO_NUGGET);
        };
        let (rough, n) = (RoughPosterior::new(recursion, intervals, true, job.watch)?, intervals.len());
        let step = Accuracy::for_job(job, 2, n, rough.depth).step;
        let is_near = |(k, spread): (usize, &Spread)| {
            spread.centre.abs() < FARTHEST * hidden.unit * (1.0 + hidden.steps[k].noise).sqrt()
        };
        if step < ROUNDING || !rough.spreads.iter().enumerate().all(is_near) {
            return Err(TOO_HARD);
        }
        let (given, is_described) = (intervals, job.wanted.moments || job.wanted.gradient);
        let intervals = Vec::from_iter(given.iter().map(|interval| interval.times(hidden.unit.recip())));
        let is_narrow =
            |(own, step): (&Interval, &Step)| !own.is_observed() && own.width < NARROWEST * step.noise.sqrt();
        if is_described && intervals.iter().zip(&hidden.steps).any(is_narrow) {
            return Err(TOO_HARD);
        }
        let sharpness = hidden.sharpness(&intervals);
        let (allowed, mut spent) = (2.0 * step * (n + RESERVE) as f64, 0);
        for margin in MARGINS {
            let grids = [0.0, FINER]
                .map(|more| Grid::new(&hidden, &intervals, sharpness, margin + more - step.min(1e-7).ln()));
            let [Some(coarse), Some(fine)] = grids else { break };
            if is_described
                && (n * fine.size() > LONGEST_HISTORY || check_room((n * fine.size()) as f64).is_err())
            {
                break;
            }
            match follow(&hidden, &intervals, [coarse, fine], allowed, job)? {
                Ok(estimate) => return Ok(finish(recursion, given, &[], job, estimate)),
                Err(steps) if spent + steps > n => break,
                Err(steps) => spent += steps,
            }
        }
        Err(TOO_HARD)
    }
}

/// The estimate, or else the steps after which the error was set to pass what is `allowed`.
fn follow(
    hidden: &Hidden,
    intervals: &[Interval],
    mut grids: [Grid; 2],
    allowed: f64,
    job: &Job,
) -> Outcome<Result<Estimate, usize>> {
    let (mut total, mut error) = (Sum::default(), 0.0);
    let mut history = (job.wanted.moments || job.wanted.gradient).then(Vec::new);
    for (k, (interval, step)) in intervals.iter().zip(&hidden.steps).enumerate() {
        job.watch.check()?;
        let [rough, value] = grids.each_mut().map(|grid| {
            grid.advance(step);
            grid.observe(interval, step.noise)
        });
        history.iter_mut().for_each(|all| all.push((grids[1].masses.clone(), value)));
        total.add(value - if interval.is_observed() { hidden.unit.ln() } else { 0.0 });
        error += SHARE * (value - rough).abs() + ROUNDING;
        if error.is_nan() || error > allowed * (3.0 * (k + 1) as f64 / intervals.len() as f64).clamp(0.1, 1.0)
        {
            return Ok(Err(k + 1));
        }
    }
    let [_, fine] = grids;
    let described = history.map(|history| moments::describe(hidden, intervals, fine, history, job.watch));
    let (marginals, slopes) = described.transpose()?.unwrap_or_default();
    Ok(Ok(Estimate { log_probability: total.value(), error, marginals, slopes, ..Estimate::default() }))
}
