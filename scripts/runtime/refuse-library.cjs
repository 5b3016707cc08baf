// Fails the import of the library under a Node that is too old. The build defines NEEDED_NODE, from package.json.
const complaint = require('./node-version.cjs').complaintAboutNode(NEEDED_NODE);
if (complaint) throw new Error(complaint);
