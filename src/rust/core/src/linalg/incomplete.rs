//! The Cholesky factor of a precision U U' plus a diagonal, on the pattern of U. It is incomplete unless that pattern
//! holds all the fill (Schaefer, Katzfuss and Owhadi, SIAM J. Sci. Comput. 43, 2021).
//!
//! Only the change in the factor is computed. So no diagonal gives U itself, and the huge entries of near repeats never
//! cancel.

use super::triangle::Triangle;
use crate::failure::{check_room, Outcome};
use crate::numeric::ramp;
use crate::numeric::sparse::Sparse;
use crate::vectorised;
use crate::watch::Watch;
use std::ops::Range;

/// A node's correlation with a second neighbour is guessed as this power of the share of its variance that its
/// predecessors explain.
const SECOND_NEIGHBOUR: i32 = 10;

pub struct Incomplete {
    pub factor: Triangle,
    /// For each row, the later columns that have it, and where they start in `runs`.
    starts: Vec<usize>,
    runs: Vec<Run>,
}

/// Consecutive columns that have the same rows up to a given one: a supernode. Each is one entry longer than the last.
/// A column of 65,536 entries would fill in far more than a factor may hold.
#[derive(Clone, Copy, Default)]
struct Run {
    /// Where the first column starts, and its length.
    start: u32,
    length: u16,
    /// The entries above the given row.
    above: u16,
    columns: u16,
}

impl Run {
    /// For each column, its entries above the row. The row's own comes next.
    #[inline(always)]
    fn spans(self) -> impl Iterator<Item = Range<usize>> {
        let start =
            move |c: usize| self.start as usize + c * self.length as usize + c * c.saturating_sub(1) / 2;
        (0..self.columns as usize).map(move |c| start(c)..start(c) + self.above as usize)
    }

    #[inline(always)]
    fn rows(self, all: &[u32]) -> &[u32] {
        &all[self.start as usize..][..self.above as usize]
    }
}

impl Incomplete {
    pub fn new(factor: Triangle) -> Outcome<Self> {
        let (Sparse { rows, .. }, n) = (&factor.0, factor.size());
        check_room(4.0 * rows.len() as f64)?;
        let mut supernodes = Vec::<Range<usize>>::new();
        for k in 0..n {
            match supernodes.last_mut().filter(|_| factor.parents(k).0 == factor.0.entries(k - 1).0) {
                Some(columns) => columns.end += 1,
                None => supernodes.push(k..k + 1),
            }
        }
        // A supernode's last column has all its rows, and a row within it is only in the columns after itself.
        let each = || {
            supernodes.iter().flat_map(|columns| {
                let factor = &factor;
                factor.parents(columns.end - 1).0.iter().zip(0..).map(move |(&i, above)| {
                    let first = columns.start.max(i as usize + 1);
                    let (span, columns) = (factor.0.span(first), (columns.end - first) as u16);
                    (i as usize, Run { start: span.start as u32, length: span.len() as u16, above, columns })
                })
            })
        };
        let mut starts = vec![0; n + 1];
        each().for_each(|(i, _)| starts[i + 1] += 1);
        (0..n).for_each(|i| starts[i + 1] += starts[i]);
        let (mut next, mut runs) = (starts.clone(), vec![Run::default(); starts[n]]);
        for (i, run) in each() {
            runs[next[i]] = run;
            next[i] += 1;
        }
        Ok(Self { factor, starts, runs })
    }

    pub fn with_diagonal(&self, diagonal: &[f64], watch: &Watch) -> Outcome<Triangle> {
        Ok(self.eliminate(diagonal, None, watch)?.0)
    }

    /// Also gives the upper triangle of what the factor's square lacks, with its diagonal halved. An entry fades out as
    /// its size, in units of the two `variances`, falls below `least`.
    pub fn with_dropped(
        &self,
        diagonal: &[f64],
        variances: &[f64],
        least: f64,
        watch: &Watch,
    ) -> Outcome<(Triangle, Sparse)> {
        let scales = Vec::from_iter(variances.iter().map(|variance| (variance / least).sqrt()));
        self.eliminate(diagonal, Some([variances, &scales]), watch)
    }

    fn eliminate(
        &self,
        diagonal: &[f64],
        units: Option<[&[f64]; 2]>,
        watch: &Watch,
    ) -> Outcome<(Triangle, Sparse)> {
        let (Sparse { rows, values, .. }, n) = (&self.factor.0, self.factor.size());
        let (mut changes, mut work, mut sums) = (vec![0.0; values.len()], vec![0.0; n], Vec::new());
        // The precision that the eliminated nodes have passed on to each.
        let mut passed = vec![0.0f64; n];
        // The dropped entries are found from the last column to the first, and reversed at the end.
        let mut dropped = Sparse { starts: vec![0], ..Sparse::default() };
        for k in (0..n).rev() {
            let (span, later) = (self.factor.0.span(k), &self.runs[self.starts[k]..self.starts[k + 1]]);
            let (above, own) = (span.start..span.end - 1, span.end - 1);
            rows[above.clone()].iter().for_each(|&i| work[i as usize] = 0.0);
            let more = passed[k];
            vectorised!(subtract_later(later, (rows, values, &changes), &mut work, &mut sums));
            // Later nodes only add precision, so a loss is an artefact of dropping.
            let added = diagonal[k] + more.max(0.0);
            let root = (values[own] * values[own] + added).sqrt();
            changes[own] = added / (values[own] + root);
            for entry in above {
                let i = rows[entry] as usize;
                // What is passed on is positive semidefinite, which bounds its entries. Beyond that they would grow from column to column.
                let most = (added * (diagonal[i] + passed[i].max(0.0))).sqrt();
                let kept = work[i].max(-most).min(most);
                work[i] -= kept;
                changes[entry] = (kept - changes[own] * values[entry]) / root;
                passed[i] -= changes[entry] * (2.0 * values[entry] + changes[entry]);
            }
            if let Some([variances, scales]) = units {
                let mut faded = 0.0;
                for &i in later.iter().flat_map(|run| run.rows(rows)) {
                    let value = std::mem::take(&mut work[i as usize]);
                    let size = value.abs() * scales[k] * scales[i as usize];
                    let kept = if size > 0.5 { value * ramp(size, 0.5, 1.5) } else { 0.0 };
                    if kept != 0.0 {
                        dropped.rows.push(i);
                        dropped.values.push(kept);
                    }
                    faded += value - kept;
                }
                // Where near nodes move as one, the faded entries add up instead of cancelling. So they move to the
                // diagonal, times a guess at the correlation with a second neighbour.
                let correlation =
                    (1.0 - (root * root * variances[k]).recip()).max(0.0).powi(SECOND_NEIGHBOUR);
                dropped.rows.push(k as u32);
                dropped.values.push(0.5 * more.min(0.0) + correlation * faded);
                dropped.starts.push(dropped.rows.len());
            }
            watch.check()?;
        }
        dropped.rows.reverse();
        dropped.values.reverse();
        dropped.starts = dropped.starts.iter().rev().map(|start| dropped.rows.len() - start).collect();
        changes.iter_mut().zip(values).for_each(|(change, value)| *change += value);
        Ok((
            Triangle(Sparse { starts: self.factor.0.starts.clone(), rows: rows.clone(), values: changes }),
            dropped,
        ))
    }
}

/// Takes from `work` the change in the later columns' products of one row with each row above it. A run's columns are
/// summed side by side, and scattered once.
#[inline(always)]
fn subtract_later(
    later: &[Run],
    (rows, values, changes): (&[u32], &[f64], &[f64]),
    work: &mut [f64],
    sums: &mut Vec<f64>,
) {
    for &run in later {
        let terms = |span: Range<usize>| {
            let (change, new) = (changes[span.end], values[span.end] + changes[span.end]);
            values[span.clone()]
                .iter()
                .zip(&changes[span])
                .map(move |(value, other)| new * other + change * value)
        };
        if run.columns == 1 {
            let span = run.start as usize..run.start as usize + run.above as usize;
            run.rows(rows).iter().zip(terms(span)).for_each(|(&i, term)| work[i as usize] -= term);
            continue;
        }
        sums.clear();
        sums.resize(run.above as usize, 0.0);
        for span in run.spans() {
            for (sum, term) in sums.iter_mut().zip(terms(span)) {
                *sum += term;
            }
        }
        run.rows(rows).iter().zip(&*sums).for_each(|(&i, sum)| work[i as usize] -= sum);
    }
}
