//! The excursion function (Bolin and Lindgren, J. R. Stat. Soc. B 77, 2015): with the sites in order of their chance of
//! being beyond a level, the chance that each and all before it are.
//!
//! One set of draws gives it all, from the first site at which each draw fails. Only the sites in doubt are drawn: not
//! those that hardly ever fail, nor those that hardly any draw reaches.

mod censored;
mod kriging;
mod margins;
mod rotations;

use super::problem::Problem;
use crate::condition::pattern::{pattern, places, Class};
use crate::estimate::{Job, Settings};
use crate::failure::{Failure, Outcome};
use crate::interval::Interval;
use crate::model::{Matrix, Role};
use crate::numeric::random::branch;
use crate::numeric::recycled;
use crate::plan::Subject;
use crate::sampling::REPLICATES;
use crate::structure::factored::Factored;
use censored::Pool;
use kriging::{Design, Kriging, GROUP};
use margins::{Chances, Margins, Source};
use std::ops::Range;

const TOLERANCE: f64 = 0.003;
/// The share of the tolerance that each end of the order may take by being left out.
const LEFT_OUT: f64 = 0.1;
/// The share of it that is kept for the bias of nearest neighbours.
const FOR_BIAS: f64 = 0.15;
/// Unless the user gives their number. Half as many show the bias.
const NEIGHBOURS: usize = 60;
/// Drawing may take about this many nanoseconds of one thread.
const MOST_NANOSECONDS: f64 = 4e10;
/// The numbers that the censored values' draws may hold.
const LARGEST_POOL: usize = 200_000_000;

/// For each site that was asked for.
pub struct Excursion {
    pub marginal: Vec<f64>,
    pub joint: Vec<f64>,
    /// A bound on the errors of both, and the greatest part of one that more draws would leave.
    pub error: Vec<f64>,
    pub bias: f64,
}

impl Problem<'_> {
    /// `at` are distinct coordinates, and `levels` has one number or one for each of them.
    pub fn excursion(&self, at: &[usize], levels: &[f64], is_above: bool, job: &Job) -> Outcome<Excursion> {
        let (Subject { matrix, role, .. }, n) = (self.subject, self.size());
        let intervals: Vec<Interval> =
            self.bounds().enumerate().map(|(k, bounds)| bounds.from(recycled(self.mean, k))).collect();
        if role == Role::Covariance && self.is_off_support(job)? {
            return Err(Failure::EmptyBox);
        }
        let classes = pattern(intervals.iter().copied(), &[]);
        let [observed, censored, _] = places(classes.iter().copied());
        let (data, mut sites) = ([&censored[..], &observed].concat(), Vec::new());
        let source = |&k: &usize| match classes[k] {
            Class::Observed => Source::Observed(intervals[k].lower),
            Class::Bounded => Source::Censored(censored.partition_point(|&j| j < k)),
            Class::Free => {
                sites.push(k);
                Source::Kriged(sites.len() - 1)
            }
        };
        let sources: Vec<Source> = at.iter().map(source).collect();
        let levels: Vec<f64> =
            at.iter().enumerate().map(|(i, &k)| recycled(levels, i) - recycled(self.mean, k)).collect();

        let is_inverted = role == Role::Precision && !Factored::stays_sparse(matrix, n);
        let inverse =
            is_inverted.then(|| Factored::inverse(matrix, &Vec::from_iter(0..n), job.watch)).transpose()?;
        let inverse = inverse.as_ref().map(|inverse| Matrix::Dense(inverse.as_ref()));
        let (matrix, role) = inverse.as_ref().map_or((matrix, role), |inverse| (inverse, Role::Covariance));
        let design = Design {
            matrix,
            role,
            intervals: &intervals,
            data: &data,
            censored: censored.len(),
            sites: &sites,
        };
        let neighbours = job.settings.neighbours.unwrap_or(NEIGHBOURS);
        let task = Task {
            subject: self.subject,
            design,
            kriging: &Kriging::new(design, neighbours, job.watch)?,
            other_neighbours: if neighbours < 15 { 30 } else { neighbours / 2 },
            sources: &sources,
            levels: &levels,
            side: if is_above { 1.0 } else { -1.0 },
            goal: job.settings.tol.unwrap_or(TOLERANCE),
        };
        task.run(job)
    }
}

struct Task<'a> {
    subject: Subject<'a>,
    design: Design<'a>,
    kriging: &'a Kriging<'a>,
    other_neighbours: usize,
    sources: &'a [Source],
    levels: &'a [f64],
    side: f64,
    goal: f64,
}

/// The sites from the surest to the least sure, with their chances of failing.
struct Ranking {
    order: Vec<usize>,
    failures: Chances,
}

impl Ranking {
    fn new(margins: &Margins, job: &Job) -> Outcome<Self> {
        let failures = margins.failures(job)?;
        // Chances that agree but for rounding are ties. The scores tell apart those that have rounded to 0 or 1.
        let coarse = |x: f64| (x as f32 + 0.0).into();
        let key = |site: usize| [coarse(failures[site].0), coarse((-margins.score(site) * 1e9).round())];
        let (keys, mut order): (Vec<[f64; 2]>, Vec<usize>) =
            (0..failures.len()).map(|site| (key(site), site)).unzip();
        order.sort_by(|&i, &j| keys[i][0].total_cmp(&keys[j][0]).then(keys[i][1].total_cmp(&keys[j][1])));
        Ok(Self { order, failures })
    }

    /// The first place by which the chances of failing add up to more than `sum`.
    fn place_past(&self, sum: f64) -> usize {
        let sums = self
            .order
            .iter()
            .scan(0.0, |total, &site| Some(*total + self.failures[site].0).inspect(|&next| *total = next));
        sums.take_while(|&total| total <= sum).count()
    }

    /// `joint` holds the chances at the places `drawn`. Before and after those, a chance is midway between its bounds.
    fn complete(&self, drawn: Range<usize>, joint: &Chances, bias: f64) -> Excursion {
        let n = self.order.len();
        let mut result = Excursion { marginal: vec![0.0; n], joint: vec![0.0; n], error: vec![0.0; n], bias };
        let (mut left_out, mut ceiling) = (0.0, 1.0f64);
        for (place, &site) in self.order.iter().enumerate() {
            let (failure, own_error) = self.failures[site];
            let (chance, error) = if place < drawn.start {
                left_out += failure;
                (1.0 - 0.5 * (left_out + failure), 0.5 * (left_out - failure))
            } else if place < drawn.end {
                let (chance, error) = joint[place - drawn.start];
                (chance * (1.0 - 0.5 * left_out), error + 0.5 * left_out)
            } else {
                let most = joint.last().map_or(1.0, |last| last.0 + last.1).min(1.0 - failure);
                (0.5 * most, 0.5 * most)
            };
            ceiling = ceiling.min(chance).min(1.0 - failure);
            (result.marginal[site], result.joint[site]) = (1.0 - failure, ceiling);
            result.error[site] = (error.max(own_error) + bias + 1e-9).min(1.0);
        }
        result
    }
}

fn largest_error(chances: &Chances) -> f64 {
    chances.iter().map(|own| own.1).fold(0.0, f64::max)
}

impl Task<'_> {
    fn margins<'b>(&'b self, kriging: &'b Kriging, pool: &'b Pool) -> Margins<'b> {
        Margins { kriging, pool, sources: self.sources, levels: self.levels, side: self.side }
    }

    /// A pilot finds the sites in doubt and the draws that are needed. Censored values are drawn afresh for each round.
    fn run(&self, job: &Job) -> Outcome<Excursion> {
        let Design { intervals, data, censored, .. } = self.design;
        let fixed = job.settings.draws.map(|draws| draws.div_ceil(GROUP).next_multiple_of(REPLICATES));
        let (mut groups, mut round, mut reach) = (REPLICATES, 0, 12.0);
        let mut kept: Option<(Vec<usize>, _)> = None;
        loop {
            let job = &Job {
                settings: Settings { seed: branch(job.settings.seed, round), ..job.settings },
                ..*job
            };
            let pool = censored::draw(self.subject, intervals, (data, censored), groups, job)?;
            let margins = self.margins(self.kriging, &pool);
            let ranking = Ranking::new(&margins, job)?;
            let hopeless =
                ranking.order.partition_point(|&site| ranking.failures[site].0 < 1.0 - LEFT_OUT * self.goal);
            let first = ranking.place_past(LEFT_OUT * self.goal);
            let (drawn, joint, cost, is_approximate) = loop {
                let drawn = first..(ranking.place_past(reach) + 1).min(hopeless).max(first);
                let sites = &ranking.order[drawn.clone()];
                let (_, (residuals, is_approximate)) = match kept.take().filter(|kept| kept.0 == sites) {
                    Some(same) => kept.insert(same),
                    None => kept
                        .insert((sites.to_vec(), self.kriging.residuals(&margins.kriged(sites), job.watch)?)),
                };
                let joint = margins.joint(sites, &ranking.failures, residuals, groups, job)?;
                if round > 0
                    || drawn.end >= hopeless
                    || joint.last().is_none_or(|last| last.0 <= LEFT_OUT * self.goal)
                {
                    break (drawn, joint, residuals.cost() + 6.0 * sites.len() as f64, *is_approximate);
                }
                reach *= 1.8;
            };
            let is_approximate = is_approximate || self.kriging.is_local();
            // A shift of the censored values' law moves a chance by at most half as much.
            let (shift, share) =
                (0.5 * pool.bias, 1.0 - LEFT_OUT - if is_approximate { FOR_BIAS } else { 0.0 });
            let error = largest_error(&joint).max(largest_error(&ranking.failures) - shift);
            let ratio = error / (share * self.goal - shift).max(0.5 * self.goal);
            let centres =
                if censored > 0 { 2.0 * self.kriging.cost() + 6.0 * self.sources.len() as f64 } else { 0.0 };
            let affordable = MOST_NANOSECONDS / (pool.cost + GROUP as f64 * (cost + centres));
            let needed = (1.2 * groups as f64 * ratio * ratio).min(affordable) as usize;
            let next = fixed
                .unwrap_or(needed.min(LARGEST_POOL / (GROUP * censored.max(1))).next_multiple_of(REPLICATES));
            if next <= groups || (fixed.is_none() && (ratio <= 1.0 || 4 * next < 5 * groups)) {
                let bias =
                    is_approximate.then(|| self.bias(&pool, &ranking, drawn.clone(), (&joint, groups), job));
                return Ok(ranking.complete(drawn, &joint, shift + bias.unwrap_or(Ok(0.0))?));
            }
            (groups, round) = (next, round + 1);
        }
    }

    /// Half the largest change when the same draws are made with other neighbours.
    fn bias(
        &self,
        pool: &Pool,
        ranking: &Ranking,
        drawn: Range<usize>,
        (joint, groups): (&Chances, usize),
        job: &Job,
    ) -> Outcome<f64> {
        let (kriging, sites) =
            (&Kriging::new(self.design, self.other_neighbours, job.watch)?, &ranking.order[drawn]);
        let margins = self.margins(kriging, pool);
        let other = margins.joint(
            sites,
            &ranking.failures,
            &kriging.residuals(&margins.kriged(sites), job.watch)?.0,
            groups,
            job,
        )?;
        let failures = margins.failures(job)?;
        let pairs = other.iter().zip(joint).chain(failures.iter().zip(&ranking.failures));
        Ok(0.5 * pairs.map(|(a, b)| (a.0 - b.0).abs()).fold(0.0, f64::max))
    }
}
