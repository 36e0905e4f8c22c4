# From the samples of one piece of work to the row that sets $ours against $peer.
def median: sort | (.[(length - 1) / 2 | floor] + .[length / 2 | floor]) / 2;

def summary($name):
  map(select(.name == $name))
  | {$name, median: (map(.value) | median), least: (map(.value) | min), most: (map(.value) | max),
     cores: (map(.cores | numbers) | if length > 0 then median else null end)};

{$work, $unit, ours: summary($ours), peer: summary($peer)}
| .ratio = .ours.median / .peer.median
| .goal = $goal
| .reached = (if $goal then .ratio >= $goal else null end)
