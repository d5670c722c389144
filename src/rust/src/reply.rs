//! The answer, built by a worker as plain data and turned into a list on R's thread.

use crate::request::METHODS;
use extendr_api::prelude::*;
use tmvn_core::estimate::{Estimate, Method};
use tmvn_core::failure::Failure;
use tmvn_core::Mat;

enum Value {
    Numbers(Vec<f64>),
    Table(Mat<f64>),
    Text(String),
    Flag(bool),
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

    pub fn method(self, name: &'static str, method: Method) -> Self {
        self.text(name, METHODS.iter().find(|known| known.1 == method).map_or("", |known| known.0))
    }

    /// What every computing task returns, for one box or several.
    pub fn of(estimates: &[Estimate]) -> Self {
        Self::default()
            .method("method", estimates.iter().map(|estimate| estimate.method).max().unwrap_or_default())
            .numbers("log_probability", estimates.iter().map(|estimate| estimate.log_probability))
            .numbers("error", estimates.iter().map(|estimate| estimate.error))
            .flag("unreliable", estimates.iter().any(|estimate| estimate.unreliable))
    }

    /// Positions count from one. `instead` is a method that takes the problem.
    pub fn failure(failure: Failure, instead: Method) -> Self {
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
            Failure::Unsupported(reason) => {
                kind("unsupported").text("reason", reason).method("instead", instead)
            }
            Failure::TooLarge { what, size, limit } => {
                kind("too_large").text("what", what).number("size", size).number("limit", limit)
            }
            Failure::Callback => kind("callback"),
            Failure::Rough => kind("rough"),
        }
    }

    pub fn into_r(self) -> Robj {
        let convert = |(name, value): (&'static str, Value)| match value {
            Value::Numbers(values) => (name, Robj::from(values)),
            Value::Table(table) => {
                let mut values = Doubles::new(table.nrows() * table.ncols()).into_robj();
                let columns = values.as_real_slice_mut().unwrap_or(&mut []).chunks_mut(table.nrows().max(1));
                columns.enumerate().for_each(|(j, column)| column.copy_from_slice(table.col_as_slice(j)));
                (name, values)
            }
            Value::Text(text) => (name, Robj::from(text)),
            Value::Flag(flag) => (name, Robj::from(flag)),
        };
        List::from_pairs(self.0.into_iter().map(convert).collect::<Vec<_>>()).into_robj()
    }
}
