//! A matrix in compressed columns.

/// `entry` and `select` need rows that increase within each column.
#[derive(Clone, Debug, Default)]
pub struct Sparse {
    pub starts: Vec<usize>,
    pub rows: Vec<u32>,
    pub values: Vec<f64>,
}

impl Sparse {
    /// From the entries of each column, in any order.
    pub fn from_columns<C: IntoIterator<Item = (usize, f64)>>(columns: impl IntoIterator<Item = C>) -> Self {
        let mut matrix = Self { starts: vec![0], ..Self::default() };
        let mut entries = Vec::new();
        for column in columns {
            entries.extend(column);
            entries.sort_unstable_by_key(|entry| entry.0);
            matrix.rows.extend(entries.iter().map(|entry| entry.0 as u32));
            matrix.values.extend(entries.drain(..).map(|entry| entry.1));
            matrix.starts.push(matrix.rows.len());
        }
        matrix
    }

    pub fn size(&self) -> usize {
        self.starts.len() - 1
    }

    #[inline(always)]
    pub fn span(&self, j: usize) -> std::ops::Range<usize> {
        self.starts[j]..self.starts[j + 1]
    }

    #[inline(always)]
    pub fn column(&self, j: usize) -> impl DoubleEndedIterator<Item = (usize, f64)> + ExactSizeIterator + '_ {
        self.rows[self.span(j)].iter().zip(&self.values[self.span(j)]).map(|(&i, &value)| (i as usize, value))
    }

    /// A column's rows and values.
    #[inline(always)]
    pub fn entries(&self, j: usize) -> (&[u32], &[f64]) {
        (&self.rows[self.span(j)], &self.values[self.span(j)])
    }

    /// Where an entry is among the values, if it is stored.
    pub fn position(&self, i: usize, j: usize) -> Option<usize> {
        self.rows[self.span(j)].binary_search(&(i as u32)).ok().map(|place| self.starts[j] + place)
    }

    pub fn entry(&self, i: usize, j: usize) -> f64 {
        self.position(i, j).map_or(0.0, |place| self.values[place])
    }

    /// The rows and columns `indices`, in that order.
    pub fn select(&self, indices: &[usize]) -> Self {
        let place = &places(indices, self.size());
        let column = |&j: &usize| self.column(j).filter_map(move |(i, value)| Some((place[i]?, value)));
        Self::from_columns(indices.iter().map(column))
    }

    /// `self + factor * other`, with every entry that either stores.
    pub fn plus(&self, factor: f64, other: &Self) -> Self {
        Self::from_columns((0..self.size()).map(|j| {
            let own = self.column(j).map(move |(i, value)| (i, value + factor * other.entry(i, j)));
            let more = other.column(j).filter(move |entry| self.position(entry.0, j).is_none());
            own.chain(more.map(move |(i, value)| (i, factor * value)))
        }))
    }

    /// How many places apart its stored entries lie, at most, when its coordinates are taken in this order.
    pub fn bandwidth(&self, order: &[usize]) -> usize {
        let place = &places(order, self.size());
        let each = order
            .iter()
            .enumerate()
            .flat_map(|(own, &j)| self.column(j).filter_map(move |(i, _)| Some(place[i]?.abs_diff(own))));
        each.max().unwrap_or(0)
    }

    /// `self' x`.
    pub fn gather(&self, x: &[f64]) -> Vec<f64> {
        (0..self.size()).map(|j| dot(self.entries(j), x)).collect()
    }

    /// `self x`, for a square matrix.
    pub fn scatter(&self, x: &[f64]) -> Vec<f64> {
        let mut out = vec![0.0; self.size()];
        (0..self.size()).for_each(|j| self.column(j).for_each(|(i, value)| out[i] += value * x[j]));
        out
    }
}

/// The product of a column's rows and values with `x`. Four sums overlap their additions.
#[inline]
pub fn dot((rows, values): (&[u32], &[f64]), x: &[f64]) -> f64 {
    let (rows, values, mut sums) = (rows.chunks_exact(4), values.chunks_exact(4), [0.0; 4]);
    sums[0] = rows.remainder().iter().zip(values.remainder()).map(|(&i, value)| value * x[i as usize]).sum();
    for (rows, values) in rows.zip(values) {
        sums = std::array::from_fn(|j| sums[j] + values[j] * x[rows[j] as usize]);
    }
    (sums[0] + sums[1]) + (sums[2] + sums[3])
}

/// Where each of `0..n` stands in `indices`.
pub fn places(indices: &[usize], n: usize) -> Vec<Option<usize>> {
    let mut place = vec![None; n];
    indices.iter().enumerate().for_each(|(k, &i)| place[i] = Some(k));
    place
}
