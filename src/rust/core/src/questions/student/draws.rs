//! Draws of a t on a box: the scale from its law given the box, and then the normal given that scale.
//!
//! The scale is confined to a lattice in log S, so that draws share their normal problems. The density of X is then a
//! trapezoid rule for that of the t. Its integrand is a gamma density with df + N degrees of freedom, whatever the box,
//! so the lattice can be made fine enough for twelve digits at every point.

use super::Scales;
use crate::estimate::{Estimate, Job, Settings, Wanted};
use crate::failure::{check_size, Failure, Outcome};
use crate::numeric::random::{branch, Random};
use crate::numeric::scale_mixture::{Mixing, Value};
use crate::numeric::{parallel, recycled};
use crate::tolerance::Tolerance;
use faer::Mat;

/// Draws whose law is nearer than this to the true one count as exact.
const EXACT: f64 = 1e-6;
/// Smaller scales would overflow the draws, and are moved up to this in logs.
const LEAST: f64 = -650.0;

/// The points of the lattice, with the cumulative sums of their weights.
struct Lattice {
    log_scales: Vec<f64>,
    sums: Vec<f64>,
}

impl Scales<'_> {
    pub fn draw(&self, job: &Job) -> Outcome<Estimate> {
        let (count, n) = (job.wanted.draws, self.problem.size());
        let (lattice, mut whole) = self.lattice(job)?;
        let mut random = Random::new(job.settings.seed, usize::MAX);
        let total = lattice.sums[lattice.sums.len() - 1];
        let pick = |_| {
            let level = random.uniform() * total;
            lattice.sums.partition_point(|&sum| sum < level)
        };
        let picks: Vec<usize> = (0..count).map(pick).collect();
        let mut order = Vec::from_iter(0..count);
        // One normal problem serves a cone at every scale.
        let group = |i: usize| if self.is_cone { 0 } else { picks[i] };
        order.sort_by_key(|&i| group(i));
        check_size("the draws", count, n)?;
        let groups: Vec<&[usize]> = order.chunk_by(|&a, &b| group(a) == group(b)).collect();
        let solved = parallel::map(&groups, |members| {
            job.watch.check()?;
            let place = group(members[0]);
            let settings = Settings { seed: branch(job.settings.seed, place), ..job.settings };
            let job = Job { wanted: Wanted { draws: members.len(), ..job.wanted }, settings, ..*job };
            let log_scale = if self.is_cone { 0.0 } else { lattice.log_scales[place].max(LEAST) };
            self.at(log_scale, &job)
        })?;
        let (mut draws, mut pool, mut is_exact) = (Mat::zeros(count, n), 0.0, true);
        let bias = whole.draw_bias;
        for (members, own) in groups.iter().zip(solved) {
            let part = own.draws.as_ref().ok_or(Failure::EmptyBox)?;
            for (row, &i) in members.iter().enumerate() {
                let growth = (-lattice.log_scales[picks[i]].max(LEAST)).exp();
                for k in 0..n {
                    let mean = recycled(self.problem.mean, k);
                    draws[(i, k)] =
                        if self.is_cone { mean + growth * (part[(row, k)] - mean) } else { part[(row, k)] };
                }
            }
            let share = members.len() as f64 / count as f64;
            pool += own.pool.map_or(0.0, |pool| share * share / pool);
            is_exact &= own.pool.is_none();
            whole.credit(&own);
            whole.unreliable |= own.unreliable && share > 0.01;
            whole.draw_bias += share * own.draw_bias;
        }
        if whole.draw_bias < EXACT && whole.draw_bias == bias {
            whole.draw_bias = 0.0;
        }
        Ok(Estimate { draws: Some(draws), pool: (!is_exact).then(|| pool.recip()), ..whole })
    }

    /// Also gives the box's probability, with `draw_bias` for the doubt in the lattice's weights.
    fn lattice(&self, job: &Job) -> Outcome<(Lattice, Estimate)> {
        let plain = Job { wanted: Wanted::default(), ..*job };
        let plan = self.problem.plan(&plain)?;
        let direct = super::Direct::new(self.problem.subject.matrix, self.problem.subject.role, &plain);
        let scales = Scales { plan: &plan, direct: direct.as_ref(), ..*self };
        let (floor, mut same) = (self.floor(job), None);
        if self.is_cone {
            same = Some(scales.at(0.0, &plain)?);
        }
        let mixing = Mixing { tolerance: Tolerance::Absolute(1e-11), ..self.mixing(&plain) };
        let mixture = mixing.integrate(job.watch, |node| {
            if let Some(same) = &same {
                return Ok(Value { log: same.log_probability, ..Value::default() });
            }
            let own = scales.at(node.log_scale.max(floor), &scales.job_at(node, &plain))?;
            Ok(Value {
                log: own.log_probability,
                error: own.error,
                random_error: own.random_error,
                tracked: Vec::new(),
            })
        })?;
        let nodes: Vec<f64> = mixture.nodes().filter(|node| node.1 > 0.0).map(|node| node.0).collect();
        let (&first, &last) = nodes.first().zip(nodes.last()).ok_or(Failure::EmptyBox)?;
        let step = (0.55 / (self.student.df + self.problem.size() as f64).sqrt()).recip().hypot(7.0).recip();
        let (weight, first) = (mixing.log_weight(), first.max(2.0 * LEAST));
        let (mut lattice, mut sum, mut doubt) =
            (Lattice { log_scales: Vec::new(), sums: Vec::new() }, 0.0, 0.0);
        for log_scale in (0..=((last - first) / step) as usize).map(|j| first + step * j as f64) {
            job.watch.check()?;
            let (mut log, mut error) = mixture.interpolate(log_scale);
            let share = |log: f64| (weight(log_scale) + log - mixture.log).exp() * step;
            // Where the polynomial is in doubt, the normal problem is solved after all.
            let is_known = share(log + error) * error <= (0.01 * EXACT).max(0.1 * mixture.error);
            if !is_known {
                (log, error) = (scales.at(log_scale.max(floor), &plain)?.log_probability, 0.0);
            }
            (sum, doubt) = (sum + share(log), doubt + share(log) * error);
            lattice.log_scales.push(log_scale);
            lattice.sums.push(sum);
        }
        let (log_probability, error) = (mixture.log, mixture.error + same.map_or(0.0, |same| same.error));
        Ok((
            lattice,
            Estimate { log_probability, error, draw_bias: doubt + mixture.error, ..Estimate::default() },
        ))
    }
}
