# The results as Markdown.
def digits($n): pow(10; $n) as $scale | . * $scale | round / $scale;

def short:
  if . >= 1e6 then "\(. / 1e6 | digits(2))M"
  elif . >= 1e5 then "\(. / 1e3 | round)k"
  elif . >= 1e4 then "\(. / 1e3 | digits(1))k"
  elif . >= 100 then "\(round)"
  else "\(digits(2))" end;

def figure: "\(.median | short) (\(.least | short)–\(.most | short))" + (if .cores then ", \(.cores | digits(1) | "\(.) core\(if . == 1 then "" else "s" end)")" else "" end);
def verdict: if .reached == false then ", **short**" else "" end;
def line: "| \(join(" | ")) |";
def table($heading): select(length > 0) | "", ($heading | line), "|" + "---|" * ($heading | length), (.[] | line);

"\(.machine.cores) cores of \(.machine.processor), Linux \(.machine.kernel). Median (least–most) of \(.rounds) runs of \(.seconds) s.",
([.rows[] | select(.peer) | ["\(.work), \(.unit)", (.ours | figure), .peer.name, (.peer | figure), "\(.ratio | digits(2))", "\(.goal // "")\(verdict)"]]
 | table(["Work", "Ours", "Against", "Theirs", "Ratio", "Goal"])),
([.rows[] | select(.peer | not) | [.work, "\(.value | short) \(.unit)", "\(.goal)\(verdict)"]]
 | table(["Measure", "Ours", "Goal"]))
