"""The exports of LabChart and of BIOPAC's AcqKnowledge."""
