//! Matrices along a series that fade away from their diagonal.

use super::Runs;
use crate::model::Matrix;
use crate::numeric::lanes::Lanes;
use std::ops::Range;

/// A state has faded at this share of its peak. It is far less for stored entries, whose units can differ widely.
pub fn faded_share(matrix: &Matrix) -> f64 {
    if matrix.kernel().is_some() {
        1e-14
    } else {
        1e-40
    }
}

/// The entries of C, the covariance given the box, that count. For each place in turn: some earlier places in rising order, and then itself.
pub struct Band {
    pub starts: Vec<usize>,
    pub rows: Vec<u32>,
}

impl Band {
    pub fn from_columns<C: Iterator<Item = usize>>(columns: impl Iterator<Item = C>) -> Self {
        let mut band = Self { starts: vec![0], rows: Vec::new() };
        for column in columns {
            band.rows.extend(column.map(|row| row as u32));
            band.starts.push(band.rows.len());
        }
        band
    }

    #[inline(always)]
    pub fn span(&self, k: usize) -> Range<usize> {
        self.starts[k]..self.starts[k + 1]
    }

    /// For each place, the first that it or a later one is joined to, and the end of those joined to it or an earlier one.
    pub fn extents(&self) -> Vec<Range<usize>> {
        let n = self.starts.len() - 1;
        let mut extents = Vec::from_iter((0..n).map(|k| k..k + 1));
        for k in 0..n {
            if let Some(&first) = self.rows[self.span(k)].first() {
                (extents[k].start, extents[first as usize].end) = (first as usize, k + 1);
            }
        }
        (1..n).for_each(|k| extents[k].end = extents[k].end.max(extents[k - 1].end));
        (1..n).rev().for_each(|k| extents[k - 1].start = extents[k - 1].start.min(extents[k].start));
        extents
    }
}

/// One run's moments: the mean at each place, and the covariances on the band.
#[derive(Clone)]
pub struct Moments {
    pub means: Vec<f64>,
    pub covariances: Vec<f64>,
}

/// The moments given the box, in each of the runs.
pub struct Banded {
    pub band: Band,
    pub runs: Runs,
    pub moments: Vec<Moments>,
}

/// Sixteen columns, which are zero outside their rows.
#[derive(Default)]
pub struct Columns {
    pub first: usize,
    pub rows: Vec<Lanes>,
}

impl Columns {
    #[inline(always)]
    pub fn reset(&mut self, rows: Range<usize>) {
        self.first = rows.start;
        self.rows.clear();
        self.rows.resize(rows.len(), Lanes::ZERO);
    }

    #[inline(always)]
    pub fn end(&self) -> usize {
        self.first + self.rows.len()
    }

    #[inline(always)]
    pub fn row(&self, k: usize) -> Lanes {
        *self.rows.get(k.wrapping_sub(self.first)).unwrap_or(&Lanes::ZERO)
    }
}

/// `out += C x`. The rows of `out` must hold the result.
#[inline(always)]
pub fn add_band_product(band: &Band, covariances: &[f64], x: &Columns, out: &mut Columns) {
    for k in x.first..out.end() {
        let span = band.span(k);
        let Some((variance, covariances)) = covariances[span.clone()].split_last() else { continue };
        let own = x.row(k);
        let mut sum = own * *variance;
        for (&j, &covariance) in band.rows[span].iter().zip(covariances) {
            let (j, place) = (j as usize, j as usize - out.first);
            sum = x.row(j).fma(covariance, sum);
            out.rows[place] = own.fma(covariance, out.rows[place]);
        }
        out.rows[k - out.first] += sum;
    }
}
