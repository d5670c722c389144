//! Unweighted draws on a map, each the end of a Markov chain of its own.
//!
//! No resampling can even out weights that grow with the map. But write the proposal's uniforms as standard normal
//! scores: the true law of those is the standard normal times the weight, which is smooth and, score by score, nearly
//! flat. So Hamiltonian Monte Carlo moves them in a few long steps, with the normal part solved exactly (Shahbaba et al.,
//! Statistics and Computing 24, 2014). The gradient comes from one pass back through the proposal.

use super::proposal::Proposal;
use crate::failure::Outcome;
use crate::linalg::probes::{combine, distribute};
use crate::numeric::lanes::{Lanes, LANES};
use crate::numeric::normal::DENSITY_AT_ZERO;
use crate::numeric::random::Random;
use crate::numeric::tails::tails;
use crate::watch::Watch;
use crate::{lanes, vectorised};

/// The Hamiltonian trajectories that a chain needs to count as mixed, or fewer if the weights are nearly
/// even. Each at least halves the error that the proposal made in a variance, so six leave under 2%.
const TRAJECTORIES: usize = 6;
/// A trajectory counts if the chains' mean chance of accepting it is at least this. Otherwise the next one
/// takes more and shorter leapfrog steps.
const ACCEPTED: f64 = 0.6;
/// The trajectories that may be tried, those that do not count included.
const MOST_TRIES: usize = 16;
/// Scores are kept within this, where their uniforms still differ from 1.
const FARTHEST: f64 = 8.0;
/// Roughly, the doubles that one `Chains` holds for each node and each bounded site, for estimates of memory.
pub const NUMBERS: usize = 7 * LANES;

/// Sixteen chains.
pub struct Chains<'a> {
    proposal: &'a Proposal<'a>,
    /// One for each step, and then one for each node that has noise left.
    scores: Vec<Lanes>,
    gradient: Vec<Lanes>,
    pub nodes: Vec<[Lanes; 1]>,
    pub steps: Vec<Lanes>,
    /// For each step: how its node's mean afterwards changes with the score and with the mean before, and how the log
    /// weight changes with the mean before.
    slopes: Vec<[Lanes; 3]>,
    /// How the log weight changes with each node.
    pulls: Vec<[Lanes; 1]>,
}

impl<'a> Chains<'a> {
    /// Runs the chains from the proposal, whose log weights have the variance `spread`. Also says whether they mixed.
    pub fn run(
        proposal: &'a Proposal<'a>,
        spread: f64,
        random: &mut Random,
        watch: &Watch,
    ) -> Outcome<(Self, bool)> {
        let (n, steps) = (proposal.nodes.len(), proposal.steps.len());
        let count = steps + proposal.nodes.iter().filter(|node| node.sd > 0.0).count();
        let mut chains = Self {
            proposal,
            scores: vec![Lanes::ZERO; count],
            gradient: vec![Lanes::ZERO; count],
            nodes: vec![[Lanes::ZERO]; n],
            steps: vec![Lanes::ZERO; steps],
            slopes: vec![[Lanes::ZERO; 3]; steps],
            pulls: vec![[Lanes::ZERO]; n],
        };
        random.fill_normal(crate::numeric::lanes::flat_mut(&mut chains.scores));
        let mut log_weight = chains.evaluate(watch)?;
        // The error in the energy grows as the spread times the fourth power of the step.
        let mut leaps = (1.5 * (1.0 + spread.min(1e6)).powf(0.25)).ceil();
        let mut needed = if spread < 1e-4 { 0 } else { TRAJECTORIES / if spread < 0.1 { 2 } else { 1 } };
        for _ in 0..MOST_TRIES {
            if needed == 0 {
                break;
            }
            let accepted = chains.trajectory(&mut log_weight, leaps as usize, random, watch)?;
            match accepted {
                _ if accepted < ACCEPTED => leaps = (1.4 * leaps).ceil(),
                _ => needed -= 1,
            }
        }
        chains.evaluate(watch)?;
        Ok((chains, needed == 0))
    }

    /// Returns the mean chance of acceptance. The nodes and steps are left as they were at the trajectory's end.
    fn trajectory(
        &mut self,
        log_weight: &mut Lanes,
        leaps: usize,
        random: &mut Random,
        watch: &Watch,
    ) -> Outcome<f64> {
        let (start, start_gradient, mut momenta) =
            (self.scores.clone(), self.gradient.clone(), self.scores.clone());
        random.fill_normal(crate::numeric::lanes::flat_mut(&mut momenta));
        // A length that varies cannot bring any direction back to where it began.
        let angle = random.uniforms().fma(0.8, 0.7) / leaps as f64;
        let (cosine, sine, half) = (lanes!(i => angle[i].cos()), lanes!(i => angle[i].sin()), angle * 0.5);
        let squares = |values: &[Lanes]| values.iter().fold(Lanes::ZERO, |sum, x| sum + *x * *x);
        let (before, mut reached) = ((squares(&start) + squares(&momenta)) * 0.5 - *log_weight, *log_weight);
        for leap in 0..leaps {
            let kick = if leap == 0 { half } else { angle };
            vectorised!({
                for ((score, momentum), force) in self.scores.iter_mut().zip(&mut momenta).zip(&self.gradient)
                {
                    let pushed = force.fma(kick, *momentum);
                    (*score, *momentum) =
                        (score.fma(cosine, pushed * sine), pushed.fma(cosine, -*score * sine));
                }
            });
            reached = self.evaluate(watch)?;
        }
        momenta.iter_mut().zip(&self.gradient).for_each(|(momentum, force)| *momentum += *force * half);
        // A trajectory that has overflowed gives NaN, whose exponential is zero.
        let chance = (before - (squares(&self.scores) + squares(&momenta)) * 0.5 + reached).exp().min(1.0);
        let uniform = random.uniforms();
        for (new, old) in
            self.scores.iter_mut().zip(start).chain(self.gradient.iter_mut().zip(start_gradient))
        {
            *new = uniform.below(chance, *new, old);
        }
        *log_weight = uniform.below(chance, reached, *log_weight);
        Ok(chance.sum() / LANES as f64)
    }

    /// The log weight of the scores. It sets the nodes, the steps and the gradient.
    fn evaluate(&mut self, watch: &Watch) -> Outcome<Lanes> {
        let log_weight = vectorised!(self.forward(watch))?;
        vectorised!(self.backward(watch))?;
        Ok(log_weight)
    }

    #[inline(always)]
    fn forward(&mut self, watch: &Watch) -> Outcome<Lanes> {
        let (proposal, tails) = (self.proposal, tails());
        let (mut total, mut first, mut noise) = (Lanes::ZERO, 0, proposal.steps.len());
        for (k, node) in proposal.nodes.iter().enumerate() {
            let mut mean = combine(proposal.factor.parents(k), &self.nodes)[0].fma(node.scale, node.offset);
            for (i, step) in proposal.steps.iter().enumerate().take(node.end as usize).skip(first) {
                let score = self.scores[i].max(-FARTHEST).min(FARTHEST);
                let (scaled, depth) = tails.mass(f64::NEG_INFINITY.into(), score);
                let uniform = scaled * (-depth).exp();
                let (centre, [lower, upper], drawn, log_weight) = step.draw(tails, mean, uniform);
                // The densities at the two bounds and at the draw, over the interval's mass.
                let scale = drawn.scaled.recip() * DENSITY_AT_ZERO;
                let at_lower = lower.fma(lower * -0.5, drawn.depth).exp() * scale;
                let at_upper = upper.fma(upper * -0.5, drawn.depth).exp() * scale;
                let stretch = (drawn.z.fma(drawn.z * -0.5, drawn.depth).exp() * scale).recip() * step.gain;
                let dragged = uniform.fma(at_upper - at_lower, at_lower) * stretch;
                self.slopes[i] = [
                    (score * score * -0.5).exp() * DENSITY_AT_ZERO * stretch,
                    dragged.fma(-step.grow / step.sd, step.grow),
                    (at_lower - at_upper).fma(step.grow / step.sd, mean.fma(2.0 * step.square, step.linear)),
                ];
                (self.steps[i], total) = (drawn.z.fma(step.sd, centre), total + log_weight);
                mean = drawn.z.fma(step.gain, centre);
            }
            first = node.end as usize;
            if node.sd > 0.0 {
                (mean, noise) = (self.scores[noise].fma(node.sd, mean), noise + 1);
            }
            self.nodes[k] = [mean];
            let [lost] = combine(proposal.dropped.entries(k), &self.nodes);
            (self.pulls[k], total) = ([-lost], (-lost).fma(mean, total));
            watch.check()?;
        }
        Ok(total)
    }

    #[inline(always)]
    fn backward(&mut self, watch: &Watch) -> Outcome<()> {
        let (proposal, mut noise) = (self.proposal, self.scores.len());
        for (k, node) in proposal.nodes.iter().enumerate().rev() {
            distribute(proposal.dropped.entries(k), [-self.nodes[k][0]], &mut self.pulls);
            let [mut pull] = self.pulls[k];
            if node.sd > 0.0 {
                noise -= 1;
                self.gradient[noise] = pull * node.sd;
            }
            for i in (k.checked_sub(1).map_or(0, |before| proposal.nodes[before].end as usize)
                ..node.end as usize)
                .rev()
            {
                let [by_score, by_mean, direct] = self.slopes[i];
                (self.gradient[i], pull) = (pull * by_score, pull.fma(by_mean, direct));
            }
            distribute(proposal.factor.parents(k), [pull * node.scale], &mut self.pulls);
            watch.check()?;
        }
        Ok(())
    }
}
