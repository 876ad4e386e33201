"""The card as an OpFlex policy element (draft-smith-opflex-01 section 3.4)."""
