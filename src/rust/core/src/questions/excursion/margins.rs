//! How far each site is on the wanted side of the level, and the chances that follow: its own, and that of all sites up
//! to it at once.

use super::censored::Pool;
use super::kriging::{Group, Kriging, BLOCKS, GROUP};
use super::rotations::{Survivors, DRAWS, TILE};
use crate::estimate::Job;
use crate::failure::{check_room, Outcome};
use crate::linalg::simulator::Simulator;
use crate::numeric::lanes::{flat, Lanes};
use crate::numeric::normal::log_tail;
use crate::numeric::random::Random;
use crate::numeric::tails::tails;
use crate::sampling::errors::pool;
use crate::sampling::hazards::MISSED;
use crate::sampling::replicates::in_waves;
use crate::sampling::REPLICATES;
use crate::vectorised;

#[derive(Clone, Copy)]
pub enum Source {
    /// Its number among the kriged sites, or among the censored values.
    Kriged(usize),
    Censored(usize),
    Observed(f64),
}

pub struct Margins<'a> {
    pub kriging: &'a Kriging<'a>,
    pub pool: &'a Pool,
    pub sources: &'a [Source],
    /// Measured from the mean.
    pub levels: &'a [f64],
    /// 1 for above, and -1 for below.
    pub side: f64,
}

/// A chance for each site, and a bound on its error.
pub type Chances = Vec<(f64, f64)>;

impl Margins<'_> {
    fn sd(&self, site: usize) -> f64 {
        match self.sources[site] {
            Source::Kriged(s) => self.kriging.sds[s],
            Source::Censored(_) | Source::Observed(_) => 0.0,
        }
    }

    /// With the censored values at zero.
    fn fixed_margin(&self, site: usize) -> f64 {
        let centre = match self.sources[site] {
            Source::Kriged(s) => self.kriging.means[s],
            Source::Censored(_) => 0.0,
            Source::Observed(value) => value,
        };
        // A site that repeats a datum has its value only to rounding.
        let gap = centre - self.levels[site];
        if self.sd(site) == 0.0 && gap.abs() <= 1e-12 * centre.abs() {
            0.0
        } else {
            self.side * gap
        }
    }

    /// The same in standard deviations. A value at the level is not beyond it.
    pub fn score(&self, site: usize) -> f64 {
        Some(self.fixed_margin(site) / self.sd(site)).filter(|z| !z.is_nan()).unwrap_or(f64::NEG_INFINITY)
    }

    /// The numbers of those of `sites` that have a residual.
    pub fn kriged(&self, sites: &[usize]) -> Vec<usize> {
        let number = |&site: &usize| match self.sources[site] {
            Source::Kriged(s) => Some(s),
            Source::Censored(_) | Source::Observed(_) => None,
        };
        sites.iter().filter_map(number).collect()
    }

    /// The margins of the centres under a group of the censored values' draws.
    fn margins(&self, sites: &[usize], censored: &[Group]) -> Vec<Group> {
        let mut kriged = self.kriging.shifts(censored, &self.kriged(sites)).into_iter();
        let margin = |&site: &usize| {
            let shift = match self.sources[site] {
                Source::Kriged(_) => kriged.next().unwrap_or_default(),
                Source::Censored(c) => censored[c],
                Source::Observed(_) => Group::default(),
            };
            shift.map(|lanes| lanes * self.side + self.fixed_margin(site))
        };
        sites.iter().map(margin).collect()
    }

    /// Each site's chance of being on the wrong side.
    pub fn failures(&self, job: &Job) -> Outcome<Chances> {
        let (all, groups) = (Vec::from_iter(0..self.sources.len()), &self.pool.groups);
        if groups.is_empty() {
            return Ok(all
                .iter()
                .map(|&site| (log_tail(self.score(site).clamp(-40.0, 40.0)).exp(), 0.0))
                .collect());
        }
        check_room((3 * GROUP * all.len()) as f64)?;
        job.watch.plan(groups.len());
        let means = |g: usize| {
            let (margins, mut means) = (self.margins(&all, &groups[g]), vec![0.0; all.len()]);
            vectorised!({
                for (site, (group, mean)) in margins.iter().zip(&mut means).enumerate() {
                    for margin in group {
                        let z =
                            Lanes::ZERO.below(margin.abs() + self.sd(site), *margin / self.sd(site), -37.0);
                        let (scaled, depth) = tails().mass(z.max(-37.0).min(37.0), f64::INFINITY.into());
                        *mean += (scaled * (-depth).exp()).sum() / GROUP as f64;
                    }
                }
            });
            job.watch.advance(1).map(|()| means)
        };
        let mut sums = vec![[0.0; 2]; all.len()];
        in_waves(groups.len(), 3 * GROUP * all.len(), means, |_, means| {
            sums.iter_mut().zip(means).for_each(|(sums, x)| *sums = [sums[0] + x, sums[1] + x * x])
        })?;
        let count = groups.len() as f64;
        let chance = |[sum, squares]: [f64; 2]| {
            let sd = ((squares - sum * sum / count).max(0.0) / (count - 1.0)).sqrt();
            // Student's 99.5% point, to the first order in 1 / count.
            let random = (2.58 + 5.5 / count) * self.pool.widening * sd / count.sqrt();
            let bias = if sd > 0.0 { self.pool.bias * sd * (GROUP as f64).sqrt() } else { 0.0 };
            (sum / count, random.hypot(MISSED / (count * GROUP as f64)) + bias)
        };
        Ok(sums.into_iter().map(chance).collect())
    }

    /// For each of `sites`, the chance that it and all before it are on the wanted side. `groups` is a multiple of the
    /// replicates, and `failures` has an entry for every site.
    ///
    /// What the rotations leave is mostly the noise in the residuals' variances. Those are known, so their excess is a
    /// control variate, with each site weighted by how fast its failures grow with its variance.
    pub fn joint(
        &self,
        sites: &[usize],
        failures: &Chances,
        residuals: &Simulator,
        groups: usize,
        job: &Job,
    ) -> Outcome<Chances> {
        let (n, size) = (sites.len(), GROUP * (residuals.size() + 2 * sites.len()));
        check_room(2.0 * size as f64)?;

        let weight = |site: usize| {
            Some(failures[site].0)
                .filter(|&q| q > 0.0 && self.sd(site) > 0.0)
                .map_or(0.0, |q| -q * (2.0 * q).ln())
        };
        let weights: Vec<f64> = sites.iter().map(|&site| weight(site)).collect();
        job.watch.plan(groups);
        let replicate = |r: usize| {
            // At each site, sums over the groups: of the share that survives, the control, their product and its square.
            let mut sums = vec![[0.0; 4]; n];
            let (mut nodes, mut drawn) = (Vec::new(), [Vec::new(), Vec::new()]);
            for g in (r..groups).step_by(REPLICATES) {
                // Half a group fits the registers.
                let mut random = Random::new(job.settings.seed, g);
                for half in &mut drawn {
                    residuals.draw_into(&mut random, &mut nodes, half, job.watch)?;
                }
                let margins = self.pool.groups.get(g).map(|censored| self.margins(sites, censored));
                let (failed, squares) = vectorised!(self.first_failures(sites, margins.as_deref(), &drawn));
                let (mut left, mut control) = (1.0, 0.0);
                for (k, sums) in sums.iter_mut().enumerate() {
                    left -= failed[k];
                    if weights[k] != 0.0 {
                        control += weights[k] * (squares[k] - 1.0);
                    }
                    sums.iter_mut()
                        .zip([left, control, left * control, control * control])
                        .for_each(|(sum, x)| *sum += x);
                }
                job.watch.advance(1)?;
            }
            Ok(sums)
        };
        let mut all: Vec<Vec<[f64; 4]>> = Vec::new();
        in_waves(REPLICATES, size, replicate, |_, own| all.push(own))?;
        let (equal, unseen) = ([1.0 / REPLICATES as f64; REPLICATES], MISSED / (groups * DRAWS) as f64);
        let chance = |k: usize| {
            let [left, control, product, square] =
                [0, 1, 2, 3].map(|i| all.iter().map(|own| own[k][i]).sum::<f64>() / groups as f64);
            let slope = Some((product - left * control) / (square - control * control))
                .filter(|own| own.is_finite())
                .unwrap_or(0.0);
            let (mean, spread) =
                pool(&equal, |r| (all[r][k][0] - slope * all[r][k][1]) * REPLICATES as f64 / groups as f64);
            // The slope was fitted to the same groups.
            (mean.clamp(0.0, 1.0), self.pool.widening * spread * (1.0 + 2.0 / groups as f64) + unseen)
        };
        Ok((0..n).map(chance).collect())
    }

    /// For each site, the share of a group's draws that first fail there, and their mean square over its variance.
    /// `margins` is `None` if nothing is censored.
    #[inline(always)]
    fn first_failures(
        &self,
        sites: &[usize],
        margins: Option<&[Group]>,
        [one, two]: &[Vec<[Lanes; BLOCKS / 2]>; 2],
    ) -> (Vec<f64>, Vec<f64>) {
        let (mut failed, mut squares) = (Vec::with_capacity(sites.len()), Vec::with_capacity(sites.len()));
        let (mut survivors, mut drawn) = (Survivors::new(), one.iter().zip(two));
        // Both are in standard deviations. What a short last tile leaves in them comes after its own sites.
        let (mut residuals, mut limits) = ([[0.0; TILE]; GROUP], [[0.0; TILE]; GROUP]);
        for tile in sites.chunks(TILE) {
            for (place, &site) in tile.iter().enumerate() {
                let sd = self.sd(site);
                let is_kriged = matches!(self.sources[site], Source::Kriged(_));
                let mut own = match is_kriged.then(|| drawn.next()).flatten() {
                    Some((&[a, b], &[c, d])) if sd > 0.0 => [a, b, c, d],
                    _ => Group::default(),
                };
                let mut margin = match margins {
                    Some(all) => all[squares.len()],
                    None => [self.fixed_margin(site).into(); BLOCKS],
                };
                let (scale, mut square) = (sd.max(f64::MIN_POSITIVE).recip(), Lanes::ZERO);
                for b in 0..BLOCKS {
                    (own[b], margin[b]) = (own[b] * scale, margin[b] * scale);
                    square = own[b].fma(own[b], square);
                }
                squares.push(square.sum() / GROUP as f64);
                for (draw, (&residual, &margin)) in flat(&own).iter().zip(flat(&margin)).enumerate() {
                    (residuals[draw][place], limits[draw][place]) = (residual as f32, margin as f32);
                }
            }
            let counts = survivors.advance(&residuals, &limits);
            failed.extend(counts[..tile.len()].iter().map(|&count| f64::from(count) / DRAWS as f64));
        }
        (failed, squares)
    }
}
