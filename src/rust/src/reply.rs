//! The answer, built by a worker as plain data and turned into a list on R's thread.

use crate::guard;
use crate::request::METHODS;
use extendr_api::prelude::*;
use tmvn_core::estimate::Family;
use tmvn_core::failure::Failure;
use tmvn_core::plan::Prepared;
use tmvn_core::questions::probability::Probabilities;
use tmvn_core::Mat;

enum Value {
    Numbers(Vec<f64>),
    Table(Mat<f64>),
    Text(String),
    Flag(bool),
    Method(Family),
    Prepared(Box<Prepared>),
}

#[derive(Default)]
pub struct Reply(Vec<(&'static str, Value)>);

impl Reply {
    fn with(mut self, name: &'static str, value: Value) -> Self {
        self.0.push((name, value));
        self
    }

    pub fn numbers(self, name: &'static str, values: impl IntoIterator<Item = f64>) -> Self {
        self.with(name, Value::Numbers(values.into_iter().collect()))
    }

    /// `None` is NA.
    pub fn number(self, name: &'static str, value: impl Into<Option<f64>>) -> Self {
        self.numbers(name, [value.into().unwrap_or(f64::na())])
    }

    /// By columns, without dimensions. `None` is left out.
    pub fn table(self, name: &'static str, table: Option<Mat<f64>>) -> Self {
        table.into_iter().fold(self, |reply, table| reply.with(name, Value::Table(table)))
    }

    pub fn text(self, name: &'static str, text: impl Into<String>) -> Self {
        self.with(name, Value::Text(text.into()))
    }

    pub fn flag(self, name: &'static str, flag: bool) -> Self {
        self.with(name, Value::Flag(flag))
    }

    pub fn method(self, name: &'static str, method: Family) -> Self {
        self.with(name, Value::Method(method))
    }

    /// R gets it as a pointer, and frees it with that. `None` is left out.
    pub fn prepared(self, prepared: Option<Prepared>) -> Self {
        prepared.into_iter().fold(self, |reply, own| reply.with("prepared", Value::Prepared(Box::new(own))))
    }

    pub fn get(&self, name: &str) -> Option<&[f64]> {
        self.0.iter().find(|field| field.0 == name).and_then(|field| match &field.1 {
            Value::Numbers(values) => Some(&values[..]),
            _ => None,
        })
    }

    pub fn family(&self) -> Option<Family> {
        self.0.iter().find_map(|field| match field {
            ("method", Value::Method(family)) => Some(*family),
            _ => None,
        })
    }

    /// Replaces a field of numbers, if there is one.
    pub fn map(mut self, name: &str, change: impl FnOnce(&[f64]) -> Vec<f64>) -> Self {
        if let Some((_, Value::Numbers(values))) = self.0.iter_mut().find(|field| field.0 == name) {
            *values = change(values);
        }
        self
    }

    /// Appends the reply for later rows. Numbers and tables follow one another, and the rest says the worst that either
    /// says. A failure stands alone.
    pub fn join(mut self, later: Self) -> Self {
        let has_failed = |reply: &Self| reply.0.first().is_some_and(|field| field.0 == "failure");
        if has_failed(&self) {
            return self;
        }
        if self.0.is_empty() || has_failed(&later) {
            return later;
        }
        let flat = |table: &Mat<f64>| {
            (0..table.ncols()).flat_map(|j| table.col_as_slice(j)).copied().collect::<Vec<_>>()
        };
        let mut is_less_exact = false;
        for ((name, own), (_, more)) in self.0.iter_mut().zip(later.0) {
            if let Value::Table(table) = own {
                *own = Value::Numbers(flat(table));
            }
            match (own, more) {
                (Value::Numbers(own), Value::Numbers(more)) => own.extend(more),
                (Value::Numbers(own), Value::Table(more)) => own.extend(flat(&more)),
                (Value::Flag(own), Value::Flag(more)) => {
                    *own = if *name == "exact" { *own && more } else { *own || more }
                }
                (Value::Method(own), Value::Method(more)) => {
                    (is_less_exact, *own) = (more > *own, more.max(*own))
                }
                (own, more) if is_less_exact => *own = more,
                _ => {}
            }
        }
        self
    }

    /// What every computing task returns, for one box or several.
    pub fn of(results: Probabilities) -> Self {
        Self::default()
            .method("method", results.method.0)
            .text("path", results.method.1)
            .numbers("log_probability", results.logs)
            .numbers("error", results.errors)
            .numbers("bias", results.biases)
            .flag("unreliable", results.unreliable)
    }

    /// Positions count from one. `instead` is a method that takes the problem.
    pub fn failure(failure: Failure, instead: Family) -> Self {
        let kind = |kind: &str| Self::default().text("failure", kind);
        let entry = |name: &str, row: usize, column: usize| {
            kind(name).number("row", row as f64 + 1.0).number("column", column as f64 + 1.0)
        };
        match failure {
            Failure::Interrupted => kind("interrupted"),
            Failure::NotFinite { row, column } => entry("not_finite", row, column),
            Failure::NotSymmetric { row, column } => entry("not_symmetric", row, column),
            Failure::NotPositive { at } => kind("not_positive").number("at", at as f64 + 1.0),
            Failure::Singular => kind("singular"),
            Failure::EmptyBox => kind("empty_box"),
            Failure::Overflow => kind("overflow"),
            Failure::NoMoment { order, at } => {
                kind("no_moment").number("order", order as f64).number("at", at as f64 + 1.0)
            }
            Failure::Unsupported(reason) => {
                kind("unsupported").text("reason", reason).method("instead", instead)
            }
            Failure::TooLarge { what, size, limit } => {
                kind("too_large").text("what", what).number("size", size).number("limit", limit)
            }
            Failure::OutOfMemory(bytes) => kind("out_of_memory").number("bytes", bytes),
            Failure::Correlation => kind("correlation"),
            Failure::Callback => kind("callback"),
            Failure::Rough => kind("rough"),
        }
    }

    /// Each value is freed once R has its copy.
    pub fn into_r(self) -> Robj {
        let copied = |length: usize, fill: &dyn Fn(&mut [f64])| {
            let mut vector = guard::doubles(length).ok_or(8.0 * length as f64)?;
            fill(vector.as_real_slice_mut().filter(|_| length > 0).unwrap_or_default());
            Ok(vector)
        };
        let convert = |(name, value): (&'static str, Value)| {
            let value = match value {
                Value::Numbers(values) => copied(values.len(), &|out| out.copy_from_slice(&values)),
                Value::Table(table) => copied(table.nrows() * table.ncols(), &|out| {
                    let columns = out.chunks_mut(table.nrows().max(1)).enumerate();
                    columns.for_each(|(j, column)| column.copy_from_slice(table.col_as_slice(j)));
                }),
                Value::Text(text) => Ok(Robj::from(text)),
                Value::Flag(flag) => Ok(Robj::from(flag)),
                Value::Prepared(prepared) => Ok(ExternalPtr::new(*prepared).into()),
                Value::Method(method) => {
                    Ok(Robj::from(METHODS.iter().find(|known| known.1 == method).map_or("", |known| known.0)))
                }
            };
            value.map(|value| (name, value))
        };
        match self.0.into_iter().map(convert).collect::<std::result::Result<Vec<_>, f64>>() {
            Ok(pairs) => List::from_pairs(pairs).into_robj(),
            Err(bytes) => Self::failure(Failure::OutOfMemory(bytes), Family::default()).into_r(),
        }
    }
}
