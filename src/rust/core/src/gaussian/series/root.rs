//! A covariance or a precision of the state, kept as rows whose outer products add up to it. That loses half as many
//! digits as the matrix itself would. Rows pile up and are compressed now and then, so a step costs O(d^2).

use crate::numeric::lanes::{Lanes, LANES};

/// `coefficients' columns`.
#[inline(always)]
pub fn combine(coefficients: &[f64], columns: &[Lanes]) -> Lanes {
    let mut sum = Lanes::ZERO;
    for (column, &coefficient) in columns.iter().zip(coefficients) {
        sum = column.fma(coefficient, sum);
    }
    sum
}

/// `columns += amount coefficients'`.
#[inline(always)]
pub fn spread(amount: Lanes, coefficients: &[f64], columns: &mut [Lanes]) {
    for (column, &coefficient) in columns.iter_mut().zip(coefficients) {
        *column = amount.fma(coefficient, *column);
    }
}

pub struct Root {
    /// The state's size. Any further columns are carried along as right-hand sides.
    size: usize,
    pub width: usize,
    count: usize,
    /// Blocks of sixteen rows, each as `width` columns.
    pub columns: Vec<Lanes>,
    pub spare: Vec<Lanes>,
    /// For each block, what `read` found.
    pub readings: Vec<Lanes>,
    compressed: Vec<f64>,
}

impl Root {
    pub fn new(size: usize, width: usize) -> Self {
        let blocks = (size + 2 + size / 2).div_ceil(LANES);
        let columns = vec![Lanes::ZERO; blocks * width];
        let (readings, compressed) = (vec![Lanes::ZERO; blocks], vec![0.0; size * width]);
        Self { size, width, count: 0, spare: columns.clone(), columns, readings, compressed }
    }

    /// Adds a row that is zero before column `first` and after the values.
    #[inline(always)]
    pub fn push(&mut self, first: usize, values: &[f64], factor: f64) {
        if self.count == self.readings.len() * LANES {
            self.compress();
        }
        let block = &mut self.columns[self.count / LANES * self.width + first..];
        for (column, value) in block.iter_mut().zip(values) {
            column[self.count % LANES] = factor * value;
        }
        self.count += 1;
    }

    /// Multiplies each row by a vector, and gives the sum of the squares.
    #[inline(always)]
    pub fn read(&mut self, vector: &[f64]) -> f64 {
        let mut squares = Lanes::ZERO;
        for (block, reading) in self.columns.chunks_exact(self.width).zip(&mut self.readings) {
            *reading = combine(vector, block);
            squares = reading.fma(*reading, squares);
        }
        squares.sum()
    }

    /// Puts the readings before the rows, adds a row that has only `own` there, and reflects that first column into the
    /// new row (Householder). Its first entry, `length`, must be the column's. `rest` gets its other entries.
    #[inline(always)]
    pub fn reflect(&mut self, own: f64, length: f64, rest: &mut [f64]) {
        let (scale, share) = (length.recip(), -(length + own).recip());
        for (j, entry) in (self.width - rest.len()..).zip(rest) {
            let mut sum = Lanes::ZERO;
            for (block, reading) in self.readings.iter().enumerate() {
                sum = self.columns[block * self.width + j].fma(*reading, sum);
            }
            *entry = sum.sum() * scale;
            for (block, reading) in self.readings.iter().enumerate() {
                let column = &mut self.columns[block * self.width + j];
                *column = reading.fma(*entry * share, *column);
            }
        }
    }

    /// Leaves a triangle, by modified Gram-Schmidt.
    #[inline(always)]
    fn compress(&mut self) {
        let mut rows = std::mem::take(&mut self.compressed);
        for (j, row) in rows.chunks_exact_mut(self.width).enumerate() {
            let mut squares = Lanes::ZERO;
            for (block, reading) in self.columns.chunks_exact(self.width).zip(&mut self.readings) {
                *reading = block[j];
                squares = reading.fma(*reading, squares);
            }
            row.fill(0.0);
            row[j] = squares.sum().sqrt();
            if row[j] > 1e-150 {
                self.reflect(0.0, row[j], &mut row[j + 1..]);
            }
        }
        self.columns.fill(Lanes::ZERO);
        for (i, row) in rows.chunks_exact(self.width).enumerate() {
            for (column, &value) in self.columns[i / LANES * self.width..].iter_mut().zip(row) {
                column[i % LANES] = value;
            }
        }
        (self.count, self.compressed) = (self.size, rows);
    }
}
