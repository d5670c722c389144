//! The Cholesky factor of a precision U U' plus a diagonal, on the pattern of U. It is incomplete unless that pattern
//! holds all the fill (Schaefer, Katzfuss and Owhadi, SIAM J. Sci. Comput. 43, 2021).
//!
//! Only the change in the factor is computed. So no diagonal gives U itself, and the huge entries of near repeats never
//! cancel.

use super::triangle::Triangle;
use crate::failure::{check_room, Outcome};
use crate::numeric::ramp;
use crate::numeric::sparse::Sparse;
use crate::watch::Watch;

/// A node's correlation with a second neighbour is guessed as this power of the share of its variance that its
/// predecessors explain.
const SECOND_NEIGHBOUR: i32 = 10;

pub struct Incomplete {
    pub factor: Triangle,
    /// For each row, and each later column that has it: where that column starts, and where the row's entry is.
    starts: Vec<usize>,
    entries: Vec<[u32; 2]>,
}

impl Incomplete {
    pub fn new(factor: Triangle) -> Outcome<Self> {
        let (Sparse { rows, .. }, n) = (&factor.0, factor.size());
        check_room(4.0 * rows.len() as f64)?;
        let mut starts = vec![0; n + 1];
        (0..n).flat_map(|k| factor.above(k)).for_each(|(i, _)| starts[i + 1] += 1);
        (0..n).for_each(|i| starts[i + 1] += starts[i]);
        let (mut next, mut entries) = (starts.clone(), vec![[0; 2]; rows.len() - n]);
        for span in (0..n).map(|k| factor.0.span(k)) {
            for entry in span.start..span.end - 1 {
                entries[next[rows[entry] as usize]] = [span.start as u32, entry as u32];
                next[rows[entry] as usize] += 1;
            }
        }
        Ok(Self { factor, starts, entries })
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
        let (mut changes, mut work) = (vec![0.0; values.len()], vec![0.0; n]);
        // The precision that the eliminated nodes have passed on to each.
        let mut passed = vec![0.0f64; n];
        // The dropped entries are found from the last column to the first, and reversed at the end.
        let mut dropped = Sparse { starts: vec![0], ..Sparse::default() };
        for k in (0..n).rev() {
            let (span, later) = (self.factor.0.span(k), &self.entries[self.starts[k]..self.starts[k + 1]]);
            let (above, own) = (span.start..span.end - 1, span.end - 1);
            rows[above.clone()].iter().for_each(|&i| work[i as usize] = 0.0);
            let more = passed[k];
            for (start, entry) in later.iter().map(|&[start, entry]| (start as usize, entry as usize)) {
                let (old, change) = (values[entry], changes[entry]);

                for ((&i, value), other) in
                    rows[start..entry].iter().zip(&values[start..entry]).zip(&changes[start..entry])
                {
                    work[i as usize] -= (old + change) * other + change * value;
                }
            }
            // Later sites only add precision, so a loss is an artefact of dropping.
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
                for &i in later.iter().flat_map(|&[start, entry]| &rows[start as usize..entry as usize]) {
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
