//! The law in innovations form, by a square-root Kalman filter. With e a standard normal and s at first zero,
//!
//! ```text
//! x = loading' s + sd e,    next s = transition (s + gain e).
//! ```
//!
//! This is the Cholesky factor of the covariance, in O(d) numbers a coordinate.

use super::root::{combine, spread, Root};
use crate::failure::{check_size, Failure, Outcome};
use crate::model::dynamics::Dynamics;
use crate::numeric::lanes::Lanes;
use crate::score::series::{Filter, State};
use crate::vectorised;
use crate::watch::Watch;
use std::ops::Range;

/// The filter declines a series if an innovation's sd is under this share of the largest before it, since
/// that sd has then lost most of its digits.
const LEAST_SD: f64 = 1e-12;
/// A state that has decayed below this is set to zero, since subnormal numbers are slow.
const FLUSH_BELOW: f64 = 1e-100;
/// The steps between two such flushes: a power of two.
const FLUSH_PERIOD: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Observed,
    Bounded,
    /// Unbounded, but its law is wanted.
    Free,
    /// Integrated out by the filter.
    Missing,
}

impl Kind {
    #[inline(always)]
    pub fn is_drawn(self) -> bool {
        matches!(self, Self::Bounded | Self::Free)
    }
}

pub struct Series {
    pub size: usize,
    pub kinds: Vec<Kind>,
    pub sds: Vec<f64>,
    gains: Vec<f64>,
    runs: Vec<Range<usize>>,
    /// A loading and then a transition, and where those of each step start. Steps that repeat them share them.
    moves: Vec<f64>,
    starts: Vec<usize>,
}

impl Series {
    pub fn new(
        mut terms: Vec<Dynamics>,
        noise: impl Fn(usize) -> f64,
        kinds: Vec<Kind>,
        watch: &Watch,
    ) -> Outcome<Self> {
        let (n, size) = (kinds.len(), terms.iter().map(Dynamics::size).sum());
        let (mut root, mut runs, mut firsts) = (Root::new(size, size), Vec::new(), Vec::new());
        for term in &terms {
            let first = runs.len();
            term.start.chunks(term.size()).for_each(|shock| root.push(first, shock, 1.0));
            runs.extend(term.runs.iter().map(|run| first + run.start..first + run.end));
            firsts.push(first);
        }
        check_size("the states", n, 2 * size + runs.iter().map(Range::len).sum::<usize>())?;
        let (sds, gains, starts) = (vec![0.0; n], vec![0.0; n * size], Vec::with_capacity(n));
        let mut series = Self { size, kinds, sds, gains, runs, moves: Vec::new(), starts };
        let (mut now, mut largest) = (Vec::new(), 0.0f64);
        vectorised!({
            for k in 0..n {
                watch.check()?;
                now.clear();
                for term in &mut terms {
                    (term.update)(k, &mut term.now);
                    now.extend_from_slice(&term.now.loading);
                }
                terms.iter().for_each(|term| now.extend_from_slice(&term.now.transition));
                if !series.moves.ends_with(&now) {
                    series.moves.extend_from_slice(&now);
                }
                series.starts.push(series.moves.len() - now.len());
                if series.kinds[k] != Kind::Missing {
                    let sd = (noise(k) + root.read(&now[..size])).sqrt();
                    largest = largest.max(sd);
                    if !sd.is_finite() || sd <= (LEAST_SD * largest).max(1e-140) {
                        return Err(Failure::Unsupported(
                            "a coordinate all but follows from the earlier ones",
                        ));
                    }
                    root.reflect(noise(k).sqrt(), sd, &mut series.gains[k * size..][..size]);
                    series.sds[k] = sd;
                }
                series.advance(k, &mut root.columns, &mut root.spare);
                for (term, &first) in terms.iter().zip(&firsts) {
                    for shock in term.now.shocks.chunks(term.size()) {
                        root.push(first, shock, 1.0);
                    }
                }
            }
            Ok(())
        })?;
        Ok(series)
    }

    pub(crate) fn len(&self) -> usize {
        self.kinds.len()
    }

    /// The multiplications in a step of one state.
    pub fn work(&self) -> usize {
        3 * self.size + self.runs.iter().map(Range::len).sum::<usize>()
    }

    #[inline(always)]
    pub fn loading(&self, k: usize) -> &[f64] {
        &self.moves[self.starts[k]..][..self.size]
    }

    #[inline(always)]
    pub fn gain(&self, k: usize) -> &[f64] {
        &self.gains[k * self.size..][..self.size]
    }

    /// Applies a step's transition to blocks of states. `spare` is work space of the same length.
    #[inline(always)]
    pub fn advance(&self, k: usize, states: &mut Vec<Lanes>, spare: &mut Vec<Lanes>) {
        self.step(k, &[], states, spare);
    }

    /// The same after taking in an innovation for each block, if any are given.
    #[inline(always)]
    pub fn step(&self, k: usize, innovations: &[Lanes], states: &mut Vec<Lanes>, spare: &mut Vec<Lanes>) {
        let mut entries = &self.moves[self.starts[k] + self.size..];
        for (i, run) in self.runs.iter().enumerate() {
            let row;
            (row, entries) = entries.split_at(run.len());
            let gain = if innovations.is_empty() {
                0.0
            } else {
                row.iter().zip(&self.gain(k)[run.start..]).map(|(a, g)| a * g).sum()
            };
            let (mut first, mut innovations) = (0, innovations.iter());
            while first < states.len() {
                let mut sum = *innovations.next().unwrap_or(&Lanes::ZERO) * gain;
                for (state, &entry) in states[first + run.start..].iter().zip(row) {
                    sum = state.fma(entry, sum);
                }
                spare[first + i] = sum;
                first += self.size;
            }
        }
        std::mem::swap(states, spare);
        flush(k, states);
    }

    /// Applies its transpose to the first columns of blocks of this width.
    #[inline(always)]
    pub fn retreat(&self, k: usize, width: usize, states: &mut Vec<Lanes>, spare: &mut Vec<Lanes>) {
        for (from, to) in states.chunks_exact(width).zip(spare.chunks_exact_mut(width)) {
            for (j, column) in to.iter_mut().enumerate() {
                *column = if j < self.size { Lanes::ZERO } else { from[j] };
            }
            let mut entries = &self.moves[self.starts[k] + self.size..];
            for (column, run) in from.iter().zip(&self.runs) {
                let row;
                (row, entries) = entries.split_at(run.len());
                spread(*column, row, &mut to[run.start..]);
            }
        }
        std::mem::swap(states, spare);
        flush(k, states);
    }

    /// The precision times sixteen paths, from their innovations, by the filter's adjoint. It visits the last place first.
    #[inline(always)]
    pub fn pulls(
        &self,
        innovation: impl Fn(usize) -> Lanes,
        mut visit: impl FnMut(usize, Lanes),
        watch: &Watch,
    ) -> Outcome<()> {
        let mut adjoint = (vec![Lanes::ZERO; self.size], vec![Lanes::ZERO; self.size]);
        for k in (0..self.len()).rev() {
            watch.check()?;
            let pull = self.backward(k, innovation(k), &mut adjoint);
            if self.kinds[k] != Kind::Missing {
                visit(k, pull);
            }
        }
        Ok(())
    }
}

impl Filter for Series {
    fn size(&self) -> usize {
        self.size
    }

    fn sd(&self, k: usize) -> f64 {
        self.sds[k]
    }

    #[inline(always)]
    fn forward(&self, k: usize, x: Lanes, (state, spare): &mut State) -> Lanes {
        let innovation = match self.kinds[k] {
            Kind::Missing => Lanes::ZERO,
            _ => (x - combine(self.loading(k), state)) * self.sds[k].recip(),
        };
        self.step(k, &[innovation], state, spare);
        innovation
    }

    #[inline(always)]
    fn backward(&self, k: usize, innovation: Lanes, (adjoint, spare): &mut State) -> Lanes {
        self.retreat(k, self.size, adjoint, spare);
        if self.kinds[k] == Kind::Missing {
            return Lanes::ZERO;
        }
        let pull = (innovation + combine(self.gain(k), adjoint)) * self.sds[k].recip();
        spread(-pull, self.loading(k), adjoint);
        pull
    }
}

#[inline(always)]
fn flush(k: usize, states: &mut [Lanes]) {
    if k & (FLUSH_PERIOD - 1) == 0 {
        for state in states {
            *state = state.abs().below(FLUSH_BELOW, 0.0, *state);
        }
    }
}
