/** Text from a server must not move the cursor or pass for a line of ours. */
export function printable(text: string): string {
  return text.replace(/[^ -~\u00a0-\uffff]+/g, ' ');
}
