//! Reads the request's matrix. What the core builds from it borrows R's memory.

use crate::request::{doubles, Fields};
use extendr_api::prelude::*;
use std::thread::{current, ThreadId};
use tmvn_core::failure::{check_room, Failure, Outcome};
use tmvn_core::model::{build, Matrix, Spec};
use tmvn_core::numeric::sparse::Sparse;
use tmvn_core::observable::Functions;

/// A matrix's fields, and those of the specs that it combines.
pub struct Source {
    fields: Fields,
    terms: Vec<Source>,
    correlation: Option<Correlation>,
}

/// The user's correlation function, which never throws, and the thread that may call it.
struct Correlation(Robj, ThreadId);

// SAFETY: the R object is touched only after a check that this is R's thread.
unsafe impl Sync for Correlation {}

impl Functions for Correlation {
    fn evaluate(&self, _: usize, points: &[f64]) -> Outcome<Vec<f64>> {
        assert_eq!(current().id(), self.1, "R was called from another thread");
        let values = self.0.call(pairlist!(0.0, points.to_vec())).ok();
        values.and_then(|values| values.as_real_vector()).ok_or(Failure::Correlation)
    }

    fn breaks(&self, _: usize) -> &[f64] {
        &[]
    }

    fn evaluate_whole(&self, _: &[f64]) -> Outcome<Vec<f64>> {
        Err(Failure::Correlation)
    }
}

impl Source {
    pub fn new(list: &List) -> Self {
        let fields = Fields::new(list);
        let terms = fields
            .list("terms")
            .values()
            .map(|term| Self::new(&term.as_list().unwrap_or_default()))
            .collect();
        let correlation =
            fields.get("evaluate").map(|function| Correlation(function.clone(), current().id()));
        Self { fields, terms, correlation }
    }

    fn spec(&self) -> Spec<'_> {
        let numbers =
            self.fields.iter().filter(|field| field.1.is_real()).map(|(name, value)| (name, doubles(value)));
        Spec {
            kind: self.fields.text("kind"),
            numbers: numbers.collect(),
            terms: self.terms.iter().map(Self::spec).collect(),
            function: self.correlation.as_ref().map(|function| function as &dyn Functions),
        }
    }

    /// Of a stack, the first.
    pub fn matrix(&self) -> Outcome<Matrix<'_>> {
        let (fields, values) = (&self.fields, self.fields.numbers("values"));
        let n = fields.count("n").unwrap_or(0);
        Ok(match fields.text("kind") {
            "dense" => Matrix::dense(n, &values[..n * n]),
            "sparse" => Matrix::Sparse(self.sparse()?),
            _ => Matrix::Spec(build(&self.spec())?),
        })
    }

    /// The dense matrices of all rows, if each has its own.
    pub fn stack(&self) -> Option<&[f64]> {
        self.fields.get("stacked").map(|_| self.fields.numbers("values"))
    }

    pub fn sparse(&self) -> Outcome<Sparse> {
        let values = self.fields.numbers("values");
        let indices = |name: &str| {
            self.fields
                .get(name)
                .filter(|value| !value.is_empty())
                .and_then(|value| value.as_integer_slice())
                .unwrap_or(&[])
                .iter()
        };
        check_room(4.0 * values.len() as f64)?;
        Ok(Sparse {
            starts: indices("p").map(|&start| start as usize).collect(),
            rows: indices("i").map(|&row| row as u32).collect(),
            values: values.to_vec(),
        })
    }
}
