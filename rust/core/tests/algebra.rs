//! The kernels and the optimiser against their definitions.

use riskset_core::linalg::{
    Cholesky, Gram, Lanes, LogSum, Matrix, Points, RowMatrix, exponentiate, skeleton,
};
use riskset_core::newton::{Evaluation, Maximum, Settings, maximise};
use riskset_core::table::typed_decimal;

fn table(rows: usize, columns: usize) -> RowMatrix {
    let mut table = RowMatrix::zeros(rows, columns);
    for (index, value) in table.rows_from_mut(0).iter_mut().enumerate() {
        *value = ((index * index) as f64).sin();
    }
    table
}

#[test]
fn gram_is_the_weighted_cross_product_at_every_width() {
    for columns in (0..=21).chain([50, 101, 249, 301]) {
        let (mut table, lanes) = (table(300, columns), Lanes::new(columns));
        // Wide vectors that are mostly zero take a route of their own.
        (0..300).step_by(5).for_each(|row| table.row_mut(row)[..columns * 19 / 20].fill(0.0));
        let weights: Vec<f64> = (0..300).map(|row| f64::from(row % 7) - 2.0).collect();
        let mut gram = Gram::new(columns);
        gram.add_rows(table.strided(), &weights[..150]);
        (150..300).for_each(|row| gram.push(lanes, weights[row], table.padded(lanes, row)));
        let expected = Matrix::from_fn(columns, columns, |i, j| {
            (0..300).map(|row| weights[row] * table.row(row)[i] * table.row(row)[j]).sum()
        });
        assert!((gram.finish() - expected).amax() < 1e-11, "{columns} columns");
    }
}

#[test]
fn a_skeleton_gives_every_term() {
    let points =
        |count: usize, value: fn(f64) -> f64| (0..count).map(|k| value(k as f64)).collect();
    let (even, skewed): (Vec<f64>, Vec<f64>) =
        (points(500, |k| (k * k).sin()), points(500, |k| (2.0 * (k * k).cos()).exp() / 9.0));
    let rare: Vec<f64> = points(500, |k| if k == 333.0 { 0.4 } else { k % 2.0 });
    let (log, wave): (Vec<f64>, Vec<f64>) =
        (points(900, f64::ln_1p), points(900, |k| (k / 99.0).sin()));
    for (u, f, most) in [
        (vec![rare], vec![log.clone()], 6),
        (vec![even.clone()], vec![log.clone()], 40),
        (vec![skewed, even], vec![log, wave], 300),
    ] {
        let pieces = skeleton(Points(&u), Points(&f), most).expect("few nodes serve");
        assert_eq!(pieces.iter().map(|piece| piece.members.len()).sum::<usize>(), 900);
        for (piece, i) in pieces.iter().flat_map(|piece| (0..500).map(move |i| (piece, i))) {
            let term = |k: usize| u.iter().zip(&f).map(|(u, f)| u[i] * f[k]).sum::<f64>().exp();
            let at_nodes: Vec<f64> = piece.nodes.iter().map(|&node| term(node)).collect();
            for (place, &k) in piece.members.iter().enumerate() {
                let sum: f64 = piece.weights.iter().zip(&at_nodes).map(|(w, x)| w[place] * x).sum();
                assert!((sum / term(k as usize) - 1.0).abs() < 1e-10);
            }
        }
    }
}

#[test]
fn cholesky_drops_the_later_of_dependent_columns() {
    for columns in [6, 200] {
        let mut table = table(600, columns);
        for row in 0..600 {
            let row = table.row_mut(row);
            (row[1], row[3]) = (0.0, 1e9 * (row[0] - 3.0 * row[2]));
            row[columns - 1] = row[4] + row[0];
        }
        let mut gram = Gram::new(columns);
        gram.add_rows(table.strided(), &[1.0; 600]);
        let matrix = gram.finish();
        let factor = Cholesky::of(&matrix);
        let kept: Vec<usize> = (0..columns - 1).filter(|j| ![1, 3].contains(j)).collect();
        assert_eq!(factor.kept(), kept);
        let product = &matrix * factor.inverse();
        for (&i, &j) in kept.iter().flat_map(|i| kept.iter().map(move |j| (i, j))) {
            assert!((product[(i, j)] - f64::from(i == j)).abs() < 1e-10);
        }
    }
}

#[test]
fn exp_matches_the_system_library() {
    let exp = |x: f64| {
        let mut values = [x; 5];
        exponentiate(&mut values, 0.0);
        assert_eq!(values[0], values[4]);
        values[0]
    };
    for x in (-70_000..70_000).map(|step| f64::from(step) * 0.010_001) {
        assert!((exp(x) / x.exp() - 1.0).abs() <= 2.0 * f64::EPSILON, "at {x}");
    }
    assert_eq!([exp(0.0), exp(-1e9), exp(1e9)], [1.0, 0.0, f64::INFINITY]);
}

#[test]
fn log_sums_neither_overflow_nor_mix_weights() {
    let mut logs = LogSum::default();
    (0..1000).for_each(|_| logs.add(1.0, 1e100));
    (0..1000).for_each(|_| logs.add(2.0, 1e-70));
    assert!((logs.value() / (-40_000.0 * std::f64::consts::LN_10) - 1.0).abs() < 1e-13);
}

/// The log odds of `successes` in `trials`.
fn fit_binomial(successes: f64, trials: f64, start: f64) -> Maximum {
    let objective = |at: &[f64]| {
        let (p, q) = ((1.0 + (-at[0]).exp()).recip(), (1.0 + at[0].exp()).recip());
        Evaluation {
            loglik: successes * p.ln() + (trials - successes) * q.ln(),
            score: vec![successes - trials * p],
            information: Matrix::from_element(1, 1, trials * p * q),
        }
    };
    let settings = Settings {
        free: &[0],
        max_iterations: 50,
        unit: 1.0,
        polish: false,
        may_be_infinite: true,
        concave: true,
    };
    maximise(objective, vec![start], objective(&[start]), settings).unwrap()
}

#[test]
fn newton_comes_back_from_a_plateau() {
    for start in [0.0, 5.0, -40.0] {
        let fit = fit_binomial(30.0, 40.0, start);
        assert!(fit.converged && fit.infinite.is_empty(), "from {start}");
        assert!((fit.parameters[0] - 3f64.ln()).abs() < 1e-7);
        assert!((fit.covariance[(0, 0)] - 1.0 / 7.5).abs() < 1e-7);
    }
}

#[test]
fn newton_names_a_parameter_that_runs_to_infinity() {
    let fit = fit_binomial(0.0, 40.0, 0.0);
    assert!(!fit.converged);
    assert_eq!(fit.infinite, [0]);
}

#[test]
fn cholesky_solves_and_gives_the_determinant_across_blocks() {
    // The second differences: their determinant is size + 1, and they take a line to its end alone.
    for size in [1usize, 47, 48, 49, 150] {
        let matrix = Matrix::from_fn(size, size, |i, j| [2.0, -1.0, 0.0][i.abs_diff(j).min(2)]);
        let factor = Cholesky::of(&matrix);
        assert!((factor.log_determinant() - (size as f64 + 1.0).ln()).abs() < 1e-10);
        let mut right = vec![0.0; size];
        right[size - 1] = size as f64 + 1.0;
        for (j, value) in factor.solve(&right).iter().enumerate() {
            assert!((value - (j + 1) as f64).abs() < 1e-9);
        }
    }
}

#[test]
fn cholesky_keeps_nothing_of_a_matrix_that_is_not_finite() {
    let factor = Cholesky::of(&Matrix::from_fn(2, 2, |i, j| if i == j { 1.0 } else { f64::NAN }));
    assert!(factor.kept().is_empty());
    assert_eq!(factor.solve(&[1.0, 1.0]), [0.0, 0.0]);
}

#[test]
fn a_single_precision_number_becomes_the_decimal_that_prints_for_it() {
    let typed = (1..200_000).map(|k| k as f32 / 1000.0).chain([1e-30, -3e10, 16_777_218.0]);
    for value in typed {
        assert_eq!(typed_decimal(value), value.to_string().parse::<f64>().unwrap());
    }
    for value in (0..u32::MAX).step_by(4099).map(f32::from_bits).filter(|value| value.is_finite()) {
        assert_eq!(typed_decimal(value) as f32, value);
    }
    assert!(typed_decimal(f32::NAN).is_nan());
}
