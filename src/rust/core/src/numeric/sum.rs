//! Compensated summation (Neumaier's), for log scales added over millions of steps.

#[derive(Clone, Copy, Debug, Default)]
pub struct Sum {
    total: f64,
    lost: f64,
}

impl Sum {
    pub fn add(&mut self, term: f64) {
        let total = self.total + term;
        if total.is_finite() {
            let (large, small) =
                if self.total.abs() >= term.abs() { (self.total, term) } else { (term, self.total) };
            self.lost += (large - total) + small;
        }
        self.total = total;
    }

    pub fn value(&self) -> f64 {
        self.total + self.lost
    }

    pub fn of(terms: impl IntoIterator<Item = f64>) -> f64 {
        let mut sum = Self::default();
        terms.into_iter().for_each(|term| sum.add(term));
        sum.value()
    }
}
