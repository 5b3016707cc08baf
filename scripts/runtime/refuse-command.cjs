// Ends the command under a Node that is too old. The build defines NEEDED_NODE and BUILD, from package.json.
const { complaintAboutNode, packageAdvice } = require('./node-version.cjs');

const complaint = complaintAboutNode(NEEDED_NODE);
if (complaint) {
  console.error(`error: ${complaint}\n${packageAdvice(BUILD.version)}`);
  process.exit(1);
}
