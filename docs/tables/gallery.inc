.. figure:: /_static/gallery/sdss-j0252-0039.png
   :alt: Data, model, residuals and source of SDSS J0252+0039

   **SDSS J0252+0039.** The Einstein radius is 1.0262 ± 0.0020″, and the published one 1.04″. The fit is called reliable. Data: NASA/ESA HST and SLACS.

.. figure:: /_static/gallery/sdss-j1430-4105.png
   :alt: Data, model, residuals and source of SDSS J1430+4105

   **SDSS J1430+4105.** The Einstein radius is 1.4688 ± 0.0043″, and the published one 1.52″. The fit is called reliable. Data: NASA/ESA HST and SLACS.

.. figure:: /_static/gallery/sdss-j2238-0754.png
   :alt: Data, model, residuals and source of SDSS J2238-0754

   **SDSS J2238-0754.** The Einstein radius is 1.2676 ± 0.0034″, and the published one 1.27″. The fit is called reliable. Data: NASA/ESA HST and SLACS.

.. figure:: /_static/gallery/sdss-j1432-6317.png
   :alt: Data, model, residuals and source of SDSS J1432+6317

   **SDSS J1432+6317.** The Einstein radius is 1.282 ± 0.018″, and the published one 1.26″. The fit is called reliable. Data: NASA/ESA HST and SLACS.

.. figure:: /_static/gallery/sdss-j1402-6321.png
   :alt: Data, model, residuals and source of SDSS J1402+6321

   **SDSS J1402+6321.** The Einstein radius is 1.3577 ± 0.0026″, and the published one 1.35″. The fit is called reliable. Data: NASA/ESA HST and SLACS.

.. figure:: /_static/gallery/sdss-j1631-1854.png
   :alt: Data, model, residuals and source of SDSS J1631+1854

   **SDSS J1631+1854.** The Einstein radius is 1.6265 ± 0.0023″, and the published one 1.63″. The fit is called reliable. Data: NASA/ESA HST, BELLS and Project Dinos.

.. figure:: /_static/gallery/the-cosmos-web-ring.png
   :alt: Data, model, residuals and source of The COSMOS-Web ring

   **The COSMOS-Web ring.** The Einstein radius is 0.7737 ± 0.0027″, and the published one 0.77″. The fit is called reliable. Data: JWST COSMOS-Web and COWLS.

.. figure:: /_static/gallery/euclid-q1-102020532.png
   :alt: Data, model, residuals and source of Euclid Q1 102020532

   **Euclid Q1 102020532.** The Einstein radius is 1.2501 ± 0.0074″, and the published one 1.24″. The fit is called reliable. Data: ESA and the Euclid Consortium.

.. figure:: /_static/gallery/spt0346-52.png
   :alt: Data, model, residuals and source of SPT0346-52

   **SPT0346-52.** The Einstein radius is 0.992 ± 0.013″. The fit is called reliable. Data: ALMA and Justin Spilker.

.. figure:: /_static/gallery/sdss-j0157-0056.png
   :alt: Data, model, residuals and source of SDSS J0157-0056

   **SDSS J0157-0056.** The Einstein radius is 0.8513 ± 0.0069″, and the published one 0.79″. The fit is called reliable. Data: NASA/ESA HST and SLACS.
