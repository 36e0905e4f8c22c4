//! `ldc-trace check`: a line for each finding, and a verdict.

use std::collections::HashSet;
use std::io::{self, Write};

use anyhow::ensure;
use serde_json::json;

use super::{Ink, Painter, Style};
use crate::cli::{self, printable};
use crate::trace::check::{Checker, Finding, Rule, Severity};
use crate::trace::input::Input;
use crate::trace::protocol::per_channel;

#[derive(clap::Args)]
pub(in crate::trace) struct Arguments {
    #[command(flatten)]
    input: Input,
    #[command(flatten)]
    style: Style,
}

#[derive(Default)]
struct Channel {
    checker: Checker,
    path: String,
    label: String,
    /// A peer that has a quirk has it all the time, so each is told once.
    quirks: HashSet<Rule>,
}

struct Printer<'a> {
    out: &'a mut dyn Write,
    json: bool,
    painter: Painter,
    /// By severity.
    counts: [u64; 3],
}

pub(in crate::trace) fn run(arguments: &Arguments, out: &mut dyn Write) -> anyhow::Result<()> {
    let Style { json, .. } = arguments.style;
    let mut printer = Printer { out, json, painter: arguments.style.painter(), counts: [0; 3] };
    let (mut channels, mut findings, mut records) = (Vec::<Channel>::new(), Vec::new(), 0u64);
    let read = arguments.input.follow(|step| {
        let channel = per_channel(&mut channels, &step.record);
        if channel.label.is_empty() {
            (channel.path, channel.label) =
                (step.record.channel.path.clone(), step.record.channel.label.clone());
        }
        records += 1;
        channel.checker.check(step, &mut findings);
        Ok(findings.drain(..).try_for_each(|finding| printer.print(channel, &finding))?)
    });
    for channel in &mut channels {
        channel.checker.finish(&mut findings);
        findings.drain(..).try_for_each(|finding| printer.print(channel, &finding))?;
    }
    let [errors, quirks, notes] = printer.counts;
    if !json && (records > 0 || read.is_ok()) {
        writeln!(out, "records: {records}, errors: {errors}, quirks: {quirks}, notes: {notes}")?;
    }
    out.flush()?;
    read?;
    ensure!(errors == 0, "the protocol was violated; `ldc-trace show --records N` shows a record");
    Ok(())
}

impl Printer<'_> {
    fn print(&mut self, channel: &mut Channel, finding: &Finding) -> io::Result<()> {
        let Finding { record, rule, text } = finding;
        if rule.severity == Severity::Quirk && !channel.quirks.insert(*rule) {
            return Ok(());
        }
        self.counts[rule.severity as usize] += 1;
        let line = if self.json {
            cli::json(&json!({
                "record": record,
                "channel": channel.path,
                "severity": rule.severity,
                "rule": rule.name,
                "text": text,
            }))
        } else {
            let (ink, severity) =
                [(Ink::Red, "error"), (Ink::Yellow, "quirk"), (Ink::Cyan, "note")]
                    [rule.severity as usize];
            let verdict = self.painter.paint(ink, format_args!("{severity}[{}]", rule.name));
            format!("{} record {record}: {verdict}: {}", printable(&channel.label), printable(text))
        };
        writeln!(self.out, "{line}")?;
        self.out.flush()
    }
}
