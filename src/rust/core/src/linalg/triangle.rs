//! A sparse upper triangle U, as the factor of a precision U U'. Column k, whose last entry is the diagonal,
//! gives coordinate k's law given the earlier ones.

use crate::failure::{check_size, Failure, Outcome};
use crate::numeric::sparse::{dot, Sparse};
use crate::numeric::sum::Sum;
use crate::watch::Watch;
use faer::dyn_stack::{MemBuffer, MemStack};
use faer::sparse::linalg::amd;
use faer::sparse::SymbolicSparseColMatRef;

#[derive(Clone, Debug)]
pub struct Triangle(pub Sparse);

/// An order of a symmetric matrix that keeps its upper factor sparse: approximate minimum degree, reversed.
fn sparse_order(matrix: &Sparse) -> Vec<usize> {
    let (n, rows): (_, Vec<usize>) = (matrix.size(), matrix.rows.iter().map(|&i| i as usize).collect());
    let (mut order, mut inverse) = (vec![0; n], vec![0; n]);
    let pattern = SymbolicSparseColMatRef::new_checked(n, n, &matrix.starts, None, &rows);
    let mut scratch = MemBuffer::new(amd::order_scratch::<usize>(n, rows.len()));
    if n == 0
        || amd::order(&mut order, &mut inverse, pattern, Default::default(), MemStack::new(&mut scratch))
            .is_err()
    {
        return (0..n).collect();
    }
    order.reverse();
    order
}

impl Triangle {
    /// The complete factor of the rows and columns `indices` of a precision, and those indices in its order.
    pub fn of_block(precision: &Sparse, indices: &[usize], watch: &Watch) -> Outcome<(Self, Vec<usize>)> {
        let order: Vec<usize> =
            sparse_order(&precision.select(indices)).into_iter().map(|i| indices[i]).collect();
        let factor = Self::filled(&precision.select(&order), watch)?.factor(watch);
        Ok((factor.map_err(|failure| failure.among(&order))?, order))
    }

    /// The upper triangle of a symmetric matrix, with zeros where its factor fills in.
    fn filled(matrix: &Sparse, watch: &Watch) -> Outcome<Self> {
        let n = matrix.size();
        let (mut patterns, mut total): (Vec<Vec<u32>>, _) = (vec![Vec::new(); n], 0);
        for k in (0..n).rev() {
            let mut pattern = std::mem::take(&mut patterns[k]);
            pattern.extend(
                matrix.column(k).filter(|entry| entry.0 < k).map(|entry| entry.0 as u32).chain([k as u32]),
            );
            pattern.sort();
            pattern.dedup();
            pattern.shrink_to_fit();
            if let [rest @ .., parent, _] = &pattern[..] {
                patterns[*parent as usize].extend(rest);
            }
            total += pattern.len();
            patterns[k] = pattern;
            check_size("the sparse factors of the precision", total, 4)?;
            watch.check()?;
        }
        let column = |(k, rows): (usize, Vec<u32>)| {
            rows.into_iter().map(move |i| (i as usize, matrix.entry(i as usize, k)))
        };
        Ok(Self(Sparse::from_columns(patterns.into_iter().enumerate().map(column))))
    }

    pub fn size(&self) -> usize {
        self.0.size()
    }

    #[inline(always)]
    pub fn diagonal(&self, k: usize) -> f64 {
        self.0.values[self.0.starts[k + 1] - 1]
    }

    /// Column k without its diagonal.
    #[inline(always)]
    pub fn above(&self, k: usize) -> impl Iterator<Item = (usize, f64)> + '_ {
        let (rows, values) = self.parents(k);
        rows.iter().zip(values).map(|(&i, &value)| (i as usize, value))
    }

    /// The same as its rows and its values.
    #[inline(always)]
    pub fn parents(&self, k: usize) -> (&[u32], &[f64]) {
        let span = self.0.starts[k]..self.0.starts[k + 1] - 1;
        (&self.0.rows[span.clone()], &self.0.values[span])
    }

    /// Half the log determinant of the covariance.
    pub fn log_volume(&self) -> f64 {
        -Sum::of((0..self.size()).map(|k| self.diagonal(k).ln()))
    }

    /// Subtracts `w w'` from the earlier columns, where `column` lists w and `work` is zero before and after.
    fn subtract_outer(&mut self, column: &[(usize, f64)], work: &mut [f64]) {
        column.iter().for_each(|&(i, value)| work[i] = value);
        for &(j, value) in column {
            let span = self.0.span(j);
            for (entry, &i) in self.0.values[span.clone()].iter_mut().zip(&self.0.rows[span]) {
                *entry -= value * work[i as usize];
            }
        }
        column.iter().for_each(|&(i, _)| work[i] = 0.0);
    }

    /// Factors the symmetric matrix whose upper triangle this is.
    fn factor(mut self, watch: &Watch) -> Outcome<Self> {
        let (mut work, mut column) = (vec![0.0; self.size()], Vec::new());
        for k in (0..self.size()).rev() {
            let (root, span) = (self.diagonal(k).sqrt(), self.0.span(k));
            if !root.is_normal() {
                return Err(Failure::NotPositive { at: k });
            }
            self.0.values[span.clone()].iter_mut().for_each(|value| *value /= root);
            self.0.values[span.end - 1] = root;
            column.clear();
            column.extend(self.above(k));
            self.subtract_outer(&column, &mut work);
            watch.check()?;
        }
        Ok(self)
    }

    /// The diagonal of U U'.
    pub fn precision_diagonal(&self) -> Vec<f64> {
        let mut diagonal = vec![0.0; self.size()];
        self.0.rows.iter().zip(&self.0.values).for_each(|(&k, value)| diagonal[k as usize] += value * value);
        diagonal
    }

    /// `U U' x`.
    pub fn times(&self, x: &[f64]) -> Vec<f64> {
        self.0.scatter(&self.0.gather(x))
    }

    /// Overwrites `b` with `U^-1 b`, but stops at row `first`. The rows before it then hold what is left of them.
    pub fn back_substitute(&self, b: &mut [f64], first: usize) {
        for k in (first..self.size()).rev() {
            let solved = b[k] / self.diagonal(k);
            b[k] = solved;
            self.above(k).for_each(|(i, value)| b[i] -= value * solved);
        }
    }

    /// `(U U')^-1 b`.
    pub fn solve(&self, mut b: Vec<f64>) -> Vec<f64> {
        self.back_substitute(&mut b, 0);
        for k in 0..self.size() {
            b[k] = (b[k] - dot(self.parents(k), &b)) / self.diagonal(k);
        }
        b
    }

    /// The diagonal of the covariance. The pattern must hold all the fill.
    pub fn variances(&self, watch: &Watch) -> Outcome<Vec<f64>> {
        let inverse = self.covariance_on_pattern(watch)?;
        Ok((0..self.size()).map(|k| inverse.diagonal(k)).collect())
    }

    /// By Takahashi's recursion. The pattern must hold all the fill.
    pub fn covariance_on_pattern(&self, watch: &Watch) -> Outcome<Self> {
        let (mut inverse, mut slopes, mut sums) =
            (self.clone(), vec![0.0; self.size()], vec![0.0; self.size()]);
        for k in 0..self.size() {
            self.above(k).for_each(|(j, value)| (slopes[j], sums[j]) = (-value / self.diagonal(k), 0.0));
            for (j, _) in self.above(k) {
                sums[j] += inverse.diagonal(j) * slopes[j];
                for (i, value) in inverse.above(j) {
                    sums[i] += value * slopes[j];
                    sums[j] += value * slopes[i];
                }
            }
            let mut variance = self.diagonal(k).powi(-2);
            for (place, (j, _)) in self.0.span(k).zip(self.above(k)) {
                inverse.0.values[place] = sums[j];
                variance += sums[j] * std::mem::take(&mut slopes[j]);
            }
            inverse.0.values[self.0.starts[k + 1] - 1] = variance;
            watch.check()?;
        }
        Ok(inverse)
    }
}
