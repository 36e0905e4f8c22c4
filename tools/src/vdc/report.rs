//! Prints a result as JSON, or as lines for people.

use serde_json::Value;

use crate::cli::{print_line, printable};

pub(super) fn print(report: &Value, json: bool) -> anyhow::Result<()> {
    if json {
        return print_line(report);
    }
    let fields = report.as_object().into_iter().flatten();
    let width = fields.clone().map(|(name, _)| name.len()).max().unwrap_or(0);
    for (name, value) in fields {
        match value.as_array().filter(|rows| rows.first().is_some_and(Value::is_object)) {
            Some(rows) => table(rows).iter().try_for_each(print_line)?,
            None => print_line(
                format!("{:width$}  {}", name.replace('_', " "), text(value)).trim_end(),
            )?,
        }
    }
    Ok(())
}

fn text(value: &Value) -> String {
    let join = |parts: Vec<String>, between| parts.join(between);
    match value {
        Value::Null => "unknown".into(),
        Value::Bool(yes) => if *yes { "yes" } else { "no" }.into(),
        Value::Number(number) => number.to_string(),
        Value::String(text) => printable(text),
        Value::Array(items) => join(items.iter().map(text).collect(), " "),
        Value::Object(fields) => join(
            fields.iter().map(|(name, value)| format!("{name} {}", text(value))).collect(),
            ", ",
        ),
    }
}

/// Objects with the same fields, under a heading of their names.
fn table(rows: &[Value]) -> Vec<String> {
    let rows = rows.iter().filter_map(Value::as_object);
    let heading = rows.clone().take(1).map(|row| row.keys().cloned().collect());
    let cells: Vec<Vec<String>> =
        heading.chain(rows.map(|row| row.values().map(text).collect())).collect();
    let width =
        |column: usize| cells.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let line = |row: &Vec<String>| {
        let padded =
            row.iter().enumerate().map(|(column, cell)| format!("{cell:0$}  ", width(column)));
        padded.collect::<String>().trim_end().to_owned()
    };
    cells.iter().map(line).collect()
}

pub(super) fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}
