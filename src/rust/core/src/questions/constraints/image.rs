//! The covariance of D X, or of (X, D X). The sums are compensated (Ogita, Rump and Oishi, 2005), so that an entry is
//! rounded only once, and the search for a structure sees the zeros and the ranks that exact arithmetic would give.

use super::matrix::{Constraints, Layout};
use super::steps::Steps;
use crate::failure::{check_size, Failure, Outcome};
use crate::model::{Matrix, Role};
use crate::numeric::dense::by_bands;
use crate::numeric::sparse::Sparse;
use crate::numeric::{parallel, pivot};
use crate::plan::Subject;
use crate::structure::factored::{Factored, SparseFactor};
use crate::vectorised;
use crate::watch::Watch;
use faer::Mat;
use std::collections::BTreeMap;

/// An image of up to this many rows is dense, whatever it is made from.
const ALWAYS_DENSE: usize = 64;
/// A sparse one has at most this many entries in a column, on average.
const SPARSE_COLUMN: usize = 64;
/// A spec up to this size is written out if D would otherwise read each entry many times.
const WRITTEN_OUT: usize = 6000;

/// The covariance of X, in the form in which it multiplies a vector fastest.
pub(super) enum Source<'a> {
    Entries(&'a Matrix<'a>),
    Dense(Mat<f64>),
    Sparse(Sparse),
    Factor(SparseFactor),
}

pub struct Image<'a> {
    pub(super) source: Source<'a>,
    /// The first of these that is there holds the matrix.
    steps: Option<Steps>,
    pub(super) sparse: Option<Sparse>,
    dense: Mat<f64>,
    /// The error of an entry beyond its own rounding, as a share of the diagonal.
    pub rounding: f64,
}

/// A sum in twice the precision.
#[derive(Clone, Copy, Default)]
struct Twofold(f64, f64);

impl Twofold {
    #[inline(always)]
    fn add(&mut self, a: f64, b: Self) {
        let product = a * b.0;
        let sum = self.0 + product;
        let part = sum - self.0;
        self.1 += ((self.0 - (sum - part)) + (product - part)) + a.mul_add(b.1, a.mul_add(b.0, -product));
        self.0 = sum;
    }

    fn value(self) -> f64 {
        self.0 + self.1
    }
}

impl<'a> Source<'a> {
    fn new(matrix: &'a Matrix<'a>, role: Role, d: &Constraints, watch: &Watch) -> Outcome<Self> {
        let all = Vec::from_iter(0..d.n);
        let is_thin = |dense: faer::MatRef<f64>| {
            dense.col_iter().all(|own| own.iter().filter(|&&x| x != 0.0).count() <= 5)
        };
        let sparse = match matrix {
            Matrix::Dense(dense) if is_thin(*dense) => {
                let column =
                    |j: usize| (0..d.n).map(move |i| (i, matrix.entry(i, j))).filter(|entry| entry.1 != 0.0);
                Some(Sparse::from_columns((0..d.n).map(column)))
            }
            _ => matrix.is_sparse().then(|| matrix.sparse_block(&all)),
        };
        let is_diagonal = |own: &Sparse| (0..d.n).all(|j| own.column(j).all(|(i, x)| i == j || x == 0.0));
        Ok(match (role, sparse) {
            (Role::Covariance, Some(sparse)) => Self::Sparse(sparse),
            (Role::Precision, Some(sparse)) if is_diagonal(&sparse) => {
                Self::Sparse(Sparse::from_columns((0..d.n).map(|k| [(k, sparse.entry(k, k).recip())])))
            }
            (Role::Precision, Some(sparse)) => Self::Factor(SparseFactor::new(sparse, watch)?),
            (Role::Precision, None) => Self::Dense(Factored::inverse(matrix, &all, watch)?),
            (Role::Covariance, None) if d.n <= WRITTEN_OUT && d.rows.values.len() > d.n => {
                Self::Dense(matrix.to_dense(watch)?)
            }
            (Role::Covariance, None) => Self::Entries(matrix),
        })
    }

    /// Sigma x, at least at the coordinates `wanted`, from the nonzero entries of x.
    fn times(
        &self,
        x: impl Iterator<Item = (usize, f64)>,
        n: usize,
        wanted: &[usize],
        watch: &Watch,
    ) -> Outcome<Vec<Twofold>> {
        let mut sums = vec![Twofold::default(); n];
        if let Self::Factor(SparseFactor { factor, order, .. }) = self {
            x.for_each(|(k, value)| sums[k].0 = value);
            let solved = factor.solve(order.iter().map(|&k| sums[k].0).collect());
            order.iter().zip(solved).for_each(|(&k, value)| sums[k].0 = value);
            return watch.check().map(|()| sums);
        }
        for (k, value) in x {
            watch.check()?;
            vectorised!(match self {
                Self::Dense(dense) => {
                    for (sum, &entry) in sums.iter_mut().zip(dense.col_as_slice(k)) {
                        sum.add(value, Twofold(entry, 0.0));
                    }
                }
                Self::Sparse(sparse) => {
                    for (i, entry) in sparse.column(k) {
                        sums[i].add(value, Twofold(entry, 0.0));
                    }
                }
                Self::Entries(matrix) => {
                    for &i in wanted {
                        sums[i].add(value, Twofold(matrix.entry(i, k), 0.0));
                    }
                }
                Self::Factor(_) => {}
            });
        }
        Ok(sums)
    }

    pub(super) fn apply(&self, x: &[f64], watch: &Watch) -> Outcome<Vec<f64>> {
        if let Self::Sparse(sparse) = self {
            return Ok(sparse.gather(x));
        }
        let entries = x.iter().copied().enumerate().filter(|entry| entry.1 != 0.0);
        Ok(self
            .times(entries, x.len(), &Vec::from_iter(0..x.len()), watch)?
            .iter()
            .map(|sum| sum.value())
            .collect())
    }
}

/// What the columns of an image are made from.
struct Maker<'a> {
    d: &'a Constraints,
    matrix: &'a Matrix<'a>,
    role: Role,
    source: &'a Source<'a>,
    diagonal: Vec<f64>,
    watch: &'a Watch,
}

impl Maker<'_> {
    /// How far rounding the user's matrix, and how far computing it, can move the variance of row j of D X. `cross` is
    /// that row's covariance with X.
    fn doubts(&self, j: usize, cross: impl Iterator<Item = (usize, f64)>) -> [f64; 2] {
        let (size, own) = match self.role {
            Role::Covariance => (self.d.rows.column(j).map(|(k, d)| d * d * self.diagonal[k]).sum(), 0.0),
            Role::Precision => (cross.map(|(k, c)| c * self.diagonal[k] * c).sum::<f64>(), pivot::ROUNDING),
        };
        let computed = (own + self.matrix.rounding()) * size;
        [computed + 2.0 * f64::EPSILON * size, computed]
    }

    /// Column j of Sigma D' and of D Sigma D', and their doubts.
    fn column(&self, j: usize, wanted: &[usize]) -> Outcome<(Vec<Twofold>, Vec<f64>, [f64; 2])> {
        let cross = self.source.times(self.d.rows.column(j), self.d.n, wanted, self.watch)?;
        let mut column = vec![0.0; self.d.count()];
        vectorised!({
            for (i, entry) in column.iter_mut().enumerate() {
                let mut sum = Twofold::default();
                for (k, d) in self.d.rows.column(i) {
                    sum.add(d, cross[k]);
                }
                *entry = sum.value();
            }
        });
        let doubts = self.doubts(j, cross.iter().map(|sum| sum.0).enumerate());
        Ok((cross, column, doubts))
    }

    /// The entries of column j from the diagonal down, where those that are only rounding are zero, and its share of
    /// doubt. `uses` lists the rows of D that hold each coordinate.
    fn sparse_column(&self, j: usize, uses: &[Vec<(usize, f64)>]) -> Outcome<(Vec<(usize, f64)>, f64)> {
        self.watch.check()?;
        let (mut entries, doubts): (Vec<(usize, f64)>, _) = if let Source::Sparse(sparse) = self.source {
            let (mut cross, mut sums) =
                (BTreeMap::<usize, Twofold>::new(), BTreeMap::<usize, Twofold>::new());
            for (k, d) in self.d.rows.column(j) {
                sparse
                    .column(k)
                    .for_each(|(i, entry)| cross.entry(i).or_default().add(d, Twofold(entry, 0.0)));
            }
            for (&k, &own) in &cross {
                uses[k]
                    .iter()
                    .filter(|row| row.0 >= j)
                    .for_each(|&(i, d)| sums.entry(i).or_default().add(d, own));
            }
            let doubts = self.doubts(j, cross.iter().map(|(&k, sum)| (k, sum.0)));
            (sums.into_iter().map(|(i, sum)| (i, sum.value())).collect(), doubts)
        } else {
            let (_, column, doubts) = self.column(j, &[])?;
            (
                column.into_iter().enumerate().skip(j).filter(|entry| entry.1.abs() > doubts[1]).collect(),
                doubts,
            )
        };
        entries.retain(|entry| entry.1 != 0.0);
        entries.shrink_to_fit();
        match entries.first() {
            Some(&(i, variance)) if i == j && variance > doubts[0] && variance.is_finite() => {
                Ok((entries, doubts[1] / variance))
            }
            _ => Err(Failure::Singular),
        }
    }

    /// `None` if there would be too many entries, or a row is constant.
    fn sparse(&self) -> Outcome<Option<(Sparse, f64)>> {
        let m = self.d.count();
        let mut uses = vec![Vec::new(); self.d.n];
        (0..m).for_each(|i| self.d.rows.column(i).for_each(|(k, d)| uses[k].push((i, d))));
        let (mut columns, mut rounding, mut room) =
            (vec![Vec::new(); m], 0.0f64, m * SPARSE_COLUMN.min(m / 8) / 2);
        for first in (0..m).step_by(256) {
            let band = match parallel::map(first..m.min(first + 256), |j| self.sparse_column(j, &uses)) {
                Err(Failure::Singular) => return Ok(None),
                band => band?,
            };
            for (j, (entries, doubt)) in (first..).zip(band) {
                let Some(left) = room.checked_sub(entries.len()) else { return Ok(None) };
                entries[1..].iter().for_each(|&(i, value)| columns[i].push((j, value)));
                columns[j].extend(entries);
                (room, rounding) = (left, rounding.max(doubt));
            }
        }
        Ok(Some((Sparse::from_columns(columns), rounding)))
    }

    /// The first `kept` coordinates are those of X.
    fn dense(&self, kept: usize) -> Outcome<(Mat<f64>, f64)> {
        let (n, size) = (self.d.n, kept + self.d.count());
        check_size("the covariance of the constraints", size, size)?;
        let mut is_wanted = vec![kept > 0; n];
        self.d.rows.rows.iter().for_each(|&k| is_wanted[k as usize] = true);
        let wanted: Vec<usize> = (0..n).filter(|&k| is_wanted[k]).collect();
        // Two more rows carry each column's doubts.
        let mut all = Mat::zeros(size + 2, size);
        by_bands(all.as_mut(), |first, mut band| {
            for (j, target) in (first..).zip(0..band.ncols()) {
                let values: Vec<f64> = if j < kept {
                    self.source
                        .times([(j, 1.0)].into_iter(), n, &wanted, self.watch)?
                        .iter()
                        .map(|sum| sum.value())
                        .collect()
                } else {
                    let (cross, column, doubts) = self.column(j - kept, &wanted)?;
                    cross[..kept].iter().map(|sum| sum.value()).chain(column).chain(doubts).collect()
                };
                values.into_iter().enumerate().for_each(|(i, value)| band[(i, target)] = value);
            }
            Ok(())
        })?;
        let is_constant: Vec<bool> = (0..size).map(|j| all[(j, j)] <= all[(size, j)]).collect();
        let rounding = (kept..size)
            .filter(|&j| !is_constant[j])
            .map(|j| all[(size + 1, j)] / all[(j, j)])
            .fold(0.0, f64::max);
        for j in 0..size {
            self.watch.check()?;
            for i in 0..=j {
                if !all[(i, j)].is_finite() {
                    return Err(Failure::Overflow);
                }
                let noise = if i < j { all[(size + 1, i)].sqrt() * all[(size + 1, j)].sqrt() } else { 0.0 };
                let is_zero = is_constant[i]
                    || is_constant[j]
                    || (self.role == Role::Precision && all[(i, j)].abs() < noise);
                let value = if is_zero { 0.0 } else { all[(i, j)] };
                (all[(i, j)], all[(j, i)]) = (value, value);
            }
        }
        all.truncate(size, size);
        Ok((all, rounding))
    }
}

impl<'a> Image<'a> {
    pub fn new(subject: Subject<'a>, d: &Constraints, layout: Layout, watch: &Watch) -> Outcome<Self> {
        let Subject { matrix, role, structure, .. } = subject;
        if let Some(steps) =
            (layout == Layout::Any && d.count() > ALWAYS_DENSE).then(|| Steps::new(d, structure)).flatten()
        {
            let (source, rounding) = (Source::Entries(matrix), steps.doubt());
            return Ok(Self { source, steps: Some(steps), sparse: None, dense: Mat::new(), rounding });
        }
        let source = Source::new(matrix, role, d, watch)?;
        let diagonal = (0..d.n).map(|k| matrix.entry(k, k)).collect();
        let maker = Maker { d, matrix, role, source: &source, diagonal, watch };
        if matches!(layout, Layout::Any | Layout::Stored)
            && d.count() > ALWAYS_DENSE
            && matches!(source, Source::Sparse(_) | Source::Factor(_))
        {
            if let Some((sparse, rounding)) = maker.sparse()? {
                return Ok(Self { source, steps: None, sparse: Some(sparse), dense: Mat::new(), rounding });
            }
        }
        let (dense, rounding) = maker.dense(if layout == Layout::Joint { d.n } else { 0 })?;
        Ok(Self { source, steps: None, sparse: None, dense, rounding })
    }

    pub fn matrix(&self) -> Matrix<'_> {
        if let Some(steps) = &self.steps {
            return Matrix::Spec(Box::new(steps.clone()));
        }
        self.sparse.clone().map_or(Matrix::Dense(self.dense.as_ref()), Matrix::Sparse)
    }

    /// Sigma D'.
    pub fn cross(&self, d: &Constraints, watch: &Watch) -> Outcome<Mat<f64>> {
        check_size("the covariance of the constraints", d.n, d.count())?;
        let all = Vec::from_iter(0..d.n);
        let columns = parallel::map(0..d.count(), |j| self.source.times(d.rows.column(j), d.n, &all, watch))?;
        Ok(Mat::from_fn(d.n, d.count(), |k, j| columns[j][k].value()))
    }
}
